"""`tune` with no model. Its figures are checked against the two ends, stepped as on a device."""

import json
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import reference
from matplotlib.figure import Figure
from scipy.signal import lfilter

import codesign as cs
from codesign.cli import main
from codesign.files.design_writer import plain

SENSORS = ("deadband", "adaptive", "model")
ROWS, FIRST = 600, 400


@pytest.fixture(autouse=True)
def without_fits(monkeypatch, request):
    """A fit takes most of the time, so only the test of fits makes them."""
    if "fitted" not in request.node.name:
        monkeypatch.setattr("codesign.studies.tuning.search.MOST_FITTED", 0)


def noise(seed=0, rows=ROWS):
    return np.random.default_rng(seed).normal(size=rows)


def wave(seed=0):
    return 20 + 5 * np.sin(np.arange(ROWS) / 15) + 0.1 * noise(seed).cumsum()


@cache
def tuned(sensor):
    return cs.tune(cs.Log(wave(), dt=60, outputs=["T"]), 0.5, sensor=sensor)


def on_a_device(design, y, u=None, lost=None):
    """The receiver's values, and the steps with a message. Each message goes through the codec."""
    plant, codec = design.plant, cs.Codec(design)
    sensor = cs.OnlineSensor(plant, design.trigger)
    receiver = cs.OnlineEstimator(plant, design.trigger, design.estimator)
    values, sent = [], []
    for k, reading in enumerate(y):
        message = sensor.step(reading)
        sent.append(np.isfinite(message).any())
        if design.link.radio:
            message = codec.decode(codec.encode(message))
        xhat = receiver.update(None if lost is not None and lost[k] else message)
        values.append(plant.y0 + plant.C @ xhat)
        for end in (sensor, receiver):
            end.predict(*(() if u is None else (u[k],)))
    return np.squeeze(values), np.array(sent)


def rms(errors):
    return np.sqrt(np.nanmean(errors**2, axis=0))


def codes(result):
    return {note.code for note in result.notes}


@pytest.fixture
def command(tmp_path, capsys):
    def run(columns, *flags):
        table = np.column_stack((60 * np.arange(ROWS), *columns.values()))
        header = ",".join(("Time (s)", *columns))
        np.savetxt(tmp_path / "log.csv", table, delimiter=",", header=header, comments="")
        names = [name.split()[0] for name in columns]
        status = main(["tune", str(tmp_path / "log.csv"), "--outputs", *names, *map(str, flags)])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("sensor", SENSORS)
def test_the_figures_are_those_of_the_saved_design_on_a_device(sensor, tmp_path):
    result, tail = tuned(sensor), wave()[FIRST:]
    result.design.save(tmp_path / "design.json")
    design, held_out = cs.load_design(tmp_path / "design.json"), result.held_out
    values, sent = on_a_device(design, tail)
    assert (held_out.samples, held_out.messages) == (len(tail), (sent.sum(),))
    assert held_out.error == pytest.approx(rms(values - tail)) and held_out.error <= 0.5
    assert held_out.rule_messages == (np.sum(reference.send_on_delta(tail, 0.5)),)
    assert held_out.messages[0] < (0.4 if sensor == "model" else 0.75) * held_out.rule_messages[0]
    assert design.promise == result.design.promise
    assert design.promise.kind == ("measured" if sensor == "deadband" else "certified")
    again = cs.replay(design, cs.Log(tail))
    assert (again.messages, again.distance) == (held_out.messages, held_out.error)
    assert "from the readings" in str(again) and "tuned" in str(design)
    assert "certif" in cs.export_c(design).text.lower() or sensor == "deadband"


def test_the_clock_holds_its_last_value():
    held_out, tail = tuned("deadband").held_out, wave()[FIRST:]
    clock = next(each for each in tuned("deadband").schemes if each.name == "clock")
    taken = tail[:: held_out.clock_period]
    assert clock.messages == held_out.clock_messages == (len(taken),)
    assert clock.rms == pytest.approx(rms(np.repeat(taken, held_out.clock_period)[:200] - tail))


@pytest.mark.parametrize("device", ["opcua", "zigbee", "lwm2m", "bacnet", "esphome"])
def test_the_default_exports_to_every_device(device):
    design = tuned("deadband").design
    options = {"attribute": "temperature"} if device == "zigbee" else {}
    shown = str(int(100 * design.delta)) if options else f"{design.delta:.8f}"[:5]
    assert shown in cs.export_settings(design, device, **options).text


@pytest.mark.parametrize("sensor", SENSORS)
def test_the_last_third_has_no_part_in_any_choice(sensor):
    y = wave()
    y[FIRST:] = 150 * noise(1, 200).cumsum() % 360
    y[[450, 451]], y[500:530] = -127, np.nan
    ours, theirs = tuned(sensor), cs.tune(cs.Log(y, dt=60, outputs=["T"]), 0.5, sensor=sensor)
    assert plain(ours.design) == plain(theirs.design)
    assert ours.held_out.clock_period == theirs.held_out.clock_period
    assert ours.advice.code == theirs.advice.code


def unkind(seed):
    """Steps, spikes, a coarse converter, and gaps in which a ledger must save nothing."""
    rng = np.random.default_rng(seed)
    y = 20 + np.repeat(rng.normal(size=20), 15).cumsum() + 9 * (rng.random(300) < 0.03)
    y = np.round(y + rng.uniform(0.1, 1) * rng.normal(size=300), seed % 2)
    return np.where(np.arange(300) % 30 < 10 * (seed % 3), np.nan, y)


@pytest.mark.parametrize("sensor", SENSORS[1:])
@pytest.mark.parametrize("budget", [cs.Rms(0.5), cs.Within(0.5), cs.Within(0.5, 0.9)])
def test_a_ledger_keeps_its_promise_on_any_signal_and_from_the_start(sensor, budget):
    design = cs.tune(cs.Log(wave()), budget, sensor=sensor).design
    assert design.promise.kind == "certified"
    for seed in range(3):
        y = unkind(seed)
        errors = np.abs(on_a_device(design, y)[0] - y)[np.isfinite(y)]
        costs = errors**2 / 0.25 if budget == cs.Rms(0.5) else errors > 0.5 + 1e-9
        allowed = 1 - getattr(budget, "share", 0)
        assert (costs.cumsum() <= allowed * np.arange(1, len(costs) + 1) + 1e-9).all()


def test_the_promise_follows_from_the_ends_and_an_edited_file_is_refused(tmp_path):
    design = tuned("model").design
    for change in ({"delta": 0.6}, {"gain": [0.9, 0.1]}):
        assert replace(design, trigger=replace(design.trigger, **change)).promise.kind == "measured"
    design.save(path := tmp_path / "design.json")
    record = json.loads(path.read_text())
    assert record["version"] == 3
    record["trigger"]["delta"] = [0.6]
    path.write_text(json.dumps(record))
    with pytest.raises(cs.InputError, match="edited or damaged"):
        cs.load_design(path)


def test_validate_says_that_its_plant_is_a_stand_in():
    report = cs.validate(tuned("adaptive").design, seed=0, stress=False)
    assert report.holds and "stand_in" in codes(report)


def test_a_fitted_model_is_used_only_where_it_saves_messages():
    u = np.repeat(noise(1, 120), 5)
    y = lfilter([0, 1], [1, -0.8], u) + 0.02 * noise()
    result = cs.tune(cs.Log(y, u), 0.3, sensor="model")
    values, sent = on_a_device(result.design, y[FIRST:], u[FIRST:])
    assert result.held_out.messages == (sent.sum(),)
    assert sent.sum() < 0.2 * result.held_out.rule_messages[0]
    # With the input's sign turned, the model is as wrong as it can be.
    values, sent = on_a_device(result.design, y[FIRST:], -u[FIRST:])
    assert rms(values - y[FIRST:]) <= 0.3 and sent.mean() > 0.5
    useless = cs.tune(cs.Log(noise().cumsum(), u), 1, sensor="model")
    assert not useless.design.plant.n_inputs and "inputs_unused" in codes(useless)


def test_a_lossy_radio_keeps_the_budget_on_average_and_packs_three_bytes():
    link = cs.Link(loss=0.1, radio=cs.LoRaWAN(7))
    result, tail = cs.tune(cs.Log(wave(), dt=600), 1, sensor="model", link=link), wave()[FIRST:]
    design, rng = result.design, np.random.default_rng(0)
    assert "slow enough for the link" in design.promise.statement
    assert cs.Codec(design).size == 3 * design.plant.n_states
    draws = [(rng.random(200) < 0.1) & (np.arange(200) > 0) for _ in range(20)]
    squares = [rms(on_a_device(design, tail, lost=lost)[0] - tail) ** 2 for lost in draws]
    standard_error = np.std(squares) / np.sqrt(len(squares))
    assert np.mean(squares) == pytest.approx(result.held_out.error**2, abs=4 * standard_error)
    assert result.held_out.holds and "Airtime a day" in str(result)


def test_a_horizon_fits_many_times_into_the_training_rows():
    # A horizon longer than the rows would put off the debt of this spike beyond their end.
    y = 0.1 * noise()
    y[50] = 20
    design = cs.tune(cs.Log(y), 0.5, sensor="adaptive", loss=0.1).design
    assert design.trigger.horizon.item() <= FIRST / 20


def test_a_delay_leaves_a_ledger_measured_and_a_poor_link_is_named():
    log = cs.Log(wave())
    design = cs.tune(log, 0.6, sensor="adaptive", delay=1).design
    assert design.promise.kind == "measured" and design.delta < 0.6
    with pytest.raises(cs.InfeasibleError, match="link is too poor") as refusal:
        cs.tune(log, 0.3, delay=5)
    assert refusal.value.best_rms == pytest.approx(rms(wave()[5:FIRST] - wave()[: FIRST - 5]))


def test_a_slow_link_is_not_too_poor_where_a_wider_band_keeps_the_budget():
    """A band of zero spends its turn at once, and then cannot report a jump."""
    y = 0.01 * noise() + 5 * (np.arange(ROWS) // 23 % 2)
    y[[10, 30, 50]] += 5  # these leave no band the margin that is wanted
    result = cs.tune(cs.Log(y), cs.Within(1, 0.95), min_interval=4)
    values, _ = on_a_device(result.design, y[FIRST:])
    assert np.mean(np.abs(values - y[FIRST:]) > 1) <= 0.05


def test_for_a_hard_peak_the_advice_is_the_rule_of_thumb():
    result = cs.tune(cs.Log(noise().cumsum()), cs.Within(2))
    assert (result.design.delta, result.advice.code) == (2, "use_rule")
    assert all(each.peak <= 2 for each in result.schemes if each.name != "clock")


def test_messages_a_day(command):
    status, printed, _ = command({"T": wave()}, "--per-day", 144, "--json")
    result = json.loads(printed)
    errors = {each["name"]: each["rms"][0] for each in result["schemes"]}
    assert status == 0 and 12 <= result["held_out"]["messages"][0] <= 21
    assert errors["model"] < errors["clock"]


def test_a_code_is_kept_out_at_both_ends_and_a_spike_is_sent_and_scored():
    y = wave()
    y[[100, 450, 500, 550]] = -200, -9999, -200, 90
    result = cs.tune(cs.Log(y), 0.5, missing=[-200])
    values, sent = on_a_device(result.design, y[FIRST:])
    assert not sent[[50, 100]].any() and sent[150]
    assert result.held_out.messages == (sent.sum(),)
    assert result.held_out.error == pytest.approx(rms(np.delete(values - y[FIRST:], [50, 100])))
    assert {"out_of_range", "wild_sent"} <= codes(result)
    narrow = cs.tune(cs.Log(y), 0.5, ranges={"y1": (0, 50)})
    assert narrow.held_out.missing == (3,) and narrow.held_out.holds


def test_a_far_drift_stays_in_range_and_real_readings_beyond_it_are_a_failure():
    y = wave()
    y[FIRST:] += 3 * np.arange(200)
    assert cs.tune(cs.Log(y), 0.5).held_out.missing == (0,)
    y[FIRST:] += 50 * np.arange(200)
    result = cs.tune(cs.Log(y), 0.5, sensor="adaptive")
    assert not result.held_out.holds and "give a range" in result.failure


@pytest.mark.parametrize("sensor", SENSORS)
def test_an_angle_is_unwrapped_by_the_design(sensor):
    angle = (10 * wave() + 160) % 360
    result = cs.tune(cs.Log(angle), 5, sensor=sensor)
    values, sent = on_a_device(result.design, angle[FIRST:])
    assert result.design.plant.wraps == {"y1": 360}
    assert result.held_out.messages == (sent.sum(),)
    assert result.held_out.error == pytest.approx(rms((values - angle[FIRST:] + 180) % 360 - 180))


def test_the_nights_of_a_light_level_are_scored():
    light = np.maximum(np.round(900 * np.sin(np.arange(ROWS) / 16) + 9 * noise()), 0)
    result = cs.tune(cs.Log(light), 20)
    values = on_a_device(result.design, light[FIRST:])[0]
    assert result.held_out.error == pytest.approx(rms(values - light[FIRST:]))


def test_each_output_has_its_limit_and_one_number_over_two_units_is_warned_of(command):
    columns = {"T (degC)": wave(), "light (lx)": 100 * wave(1)}
    with warnings.catch_warnings(action="error"):
        status, printed, _ = command(columns, "--rms-max", 0.5, 50, "--json")
    deltas = json.loads(printed)["deltas"]
    assert status == 0 and deltas[0] == tuned("deadband").design.delta and 50 < deltas[1] < 120
    with warnings.catch_warnings(action="always"):
        _, printed, complaint = command(columns, "--rms-max", 50, "--json", "--show-fit")
    assert json.loads(printed)["held_out"]["error"] <= 50
    assert "different units" in complaint and "--show-fit has no effect" in complaint


def test_a_failure_has_a_true_headline_and_status(command):
    y = np.where(np.arange(ROWS) < FIRST, 20, 20 + 0.7 * (np.arange(ROWS) > FIRST))
    status, printed, complaint = command({"T": y + 0.01 * noise()}, "--rms-max", 0.5)
    assert status == 4 and printed.startswith("OVER BUDGET") and "adaptive sensor" in complaint
    assert command({"T": y + 0.01 * noise()}, "--rms-max", 0.5, "--sensor", "adaptive")[0] == 0


def test_a_short_or_constant_log_is_said_to_be_so():
    assert "short_log" in codes(cs.tune(cs.Log(np.full(60, 5.0)), 1, sensor="model"))
    for rows in (1, 2, 20):
        with pytest.raises(cs.InputError, match="too short"):
            cs.tune(cs.Log(noise(rows=rows)), 1)


@pytest.mark.parametrize(
    ("budget", "keywords", "cause"),
    [
        (cs.ControlCost(2), {}, "needs a plant"),
        (cs.Rms([1, 2]), {}, "2 values"),
        (1, {"sensor": "clock"}, "unknown sensor"),
        (1, {"ranges": {"T": (0, 1)}}, "name in ranges"),
        (1, {"los": 0.1}, "los"),
    ],
)
def test_bad_input(budget, keywords, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.tune(cs.Log(wave()), budget, **keywords)


def test_the_result_prints_one_table_and_plots():
    result = tuned("model")
    lines = [line.split() for line in str(result).splitlines()]
    messages = result.held_out.rule_messages[0]
    assert ["rule", "of", "thumb", str(messages), f"{messages * 1440 / 200:.1f}"] in [
        line[:5] for line in lines
    ]
    logged, _, sent = result.plot(Figure().subplots()).lines
    np.testing.assert_array_equal(logged.get_ydata(), wave()[FIRST:])
    assert len(sent.get_ydata()) == result.held_out.messages[0]

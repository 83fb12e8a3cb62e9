"""The ledger on a link that loses and delays messages, against sums that forget nothing."""

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS
from scipy.stats import norm

import codesign as cs

RUNS = [60, 15, 0, 4, 1]
LONGEST = 400
_REACHED = np.cumsum(RUNS[::-1])[::-1]
# The chance that exactly the last j messages were lost.
LINKS = {
    "independent": (cs.Link(loss=0.3), 0.7 * 0.3 ** np.arange(LONGEST)),
    "bursts": (cs.Link(loss=0.2, burst=3), np.r_[0.8, 0.2 / 3 * (2 / 3) ** np.arange(LONGEST)]),
    "bounded": (cs.Link(loss=0.5, max_lost=2), np.array([4, 2, 1]) / 7),
    "record": (cs.Link(runs=RUNS), _REACHED / _REACHED.sum()),
}
WALK = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0)
UNSTABLE = cs.Plant(A=[[1.02, 0.1], [0, 0.9]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01)


def plain_ledger(values, A, odds, cost, sigma, horizon, cap, debt=None):
    """Keeps every message. Returns when it sends, and the expected cost of each step."""
    repeats = int(np.sum(np.cumsum(odds[::-1]) > 1e-4))
    held, level, sent, costs = np.tile(values[0], (len(odds), 1)), sigma**2, [], []
    for value in values:
        least = level if level <= -(debt or cap) * sigma**2 else max(level, 0.1 * sigma**2)
        sent.append(sum(sent) < repeats or odds @ cost(value - held) > least)
        if sent[-1]:
            held = np.vstack((value, held[:-1]))
        costs.append(odds @ cost(value - held))
        level = min(level + (sigma**2 - costs[-1]) / horizon, cap * sigma**2)
        held = held @ A.T
    return np.array(sent), np.array(costs)


def node_estimates(plant, gain, y):
    x, estimates = np.zeros(plant.n_states), []
    for sample in y:
        estimates.append(x + gain @ (sample - plant.C @ x))
        x = plant.A @ estimates[-1]
    return np.array(estimates)


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_fixed_memory_books_what_the_whole_history_would(name, sensor):
    (link, odds), gain, W = LINKS[name], np.array([[0.9], [1.6]]), np.array([[1, 0.5], [0, 2]])
    if sensor == "model":
        ends = cs.ModelTrigger(0.3, gain, weights=W, horizon=20, link=link), cs.ModelPredictor()
    else:
        ends = cs.AdaptiveTrigger(0.05, horizon=20, link=link), cs.IntermittentKalman()
    result = cs.simulate(PAPER, *ends, steps=600, seed=2, traces=True)
    values, A, rows = result.traces.y[0], np.eye(1), np.eye(1)
    if sensor == "model":
        values, A, rows = node_estimates(PAPER, gain, values), PAPER.A, W
    sent, costs = plain_ledger(
        values, A, odds, lambda gaps: np.sum((gaps @ rows.T) ** 2, 1), ends[0].delta.item(), 20, 50
    )
    np.testing.assert_array_equal(result.traces.sent[0, :, 0], sent)
    assert result.deviation_rms.item() ** 2 == pytest.approx(costs.mean())
    assert 20 < sent.sum() < 400


@pytest.mark.parametrize(("loss", "messages"), [(0.01, 2), (0.1, 4), (0.11, 5), (0.5, 14)])
def test_a_resting_sensor_repeats_until_one_start_in_ten_thousand_is_unheard(loss, messages):
    sensor = cs.OnlineSensor(WALK, cs.AdaptiveTrigger(1, link=cs.Link(loss=loss)))
    assert sum(np.isfinite(sensor.step([0.0])).all() for _ in range(30)) == messages


def test_a_tolerance_books_the_chance_of_being_outside():
    link, odds = LINKS["bounded"]
    trigger = cs.ModelTrigger(
        0.3, 1, per_row=True, tolerance=0.4, share=0.95, own_rms=0.05, link=link
    )
    result = cs.simulate(WALK, trigger, cs.ModelPredictor(), steps=800, seed=0, traces=True)

    def cost(gaps):
        return 0.3**2 / 0.05 * (norm.sf(0.4, gaps[:, 0], 0.05) + norm.cdf(-0.4, gaps[:, 0], 0.05))

    sent, _ = plain_ledger(result.traces.y[0], np.eye(1), odds, cost, 0.3, 200, 50, debt=1)
    np.testing.assert_array_equal(result.traces.sent[0, :, 0], sent)


@pytest.mark.parametrize("name", LINKS)
def test_the_simulated_link_loses_by_those_odds(name):
    link, odds = LINKS[name]
    ends = cs.Periodic(), cs.IntermittentKalman()
    lost = cs.simulate(
        WALK, *ends, steps=50_000, seed=0, link=link, traces=True
    ).traces.lost.ravel()
    steps = np.arange(len(lost))
    in_a_row = steps - np.maximum.accumulate(np.where(lost, -1, steps))
    np.testing.assert_allclose(np.bincount(in_a_row)[:3] / len(lost), odds[:3], atol=0.012)


@pytest.mark.parametrize(
    ("link", "most"),
    [
        ({"loss": 0.1}, 0.0155),
        ({"loss": 0.3}, 0.03),
        ({"delay": 5}, 0.0127),
        ({"delay": 5, "loss": 0.1}, 0.0205),
    ],
    ids=str,
)
def test_the_papers_plant_keeps_its_budget_on_a_poor_link(link, most):
    design = cs.design_max_delta(PAPER, 0.2, sensor="model", noise="white", link=cs.Link(**link))
    result = cs.simulate(design, steps=50_000, runs=16, seed=0, burn_in=5000)
    assert design.promise.kind == "certified"
    assert result.rms == pytest.approx(0.2, abs=3.5 * result.rms_se)
    assert result.rate <= most


@pytest.mark.parametrize("noise", ["any", "white"])
@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_several_sensors_keep_it_too(sensor, noise):
    link = cs.Link(loss=0.15, burst=2, delay=1, min_interval=2)
    budget = 0.45 if noise == "any" else 0.27
    design = cs.design_max_delta(
        TWO_SENSORS.replace(A=1.05 * TWO_SENSORS.A),
        budget * 1.3,
        sensor=sensor,
        noise=noise,
        link=link,
    )
    result = cs.simulate(design, steps=10_000, runs=8, seed=0)
    assert result.rms <= design.rms_max + 3.5 * result.rms_se


def test_a_late_message_is_run_forward_with_the_inputs_since():
    plant, delay = PAPER.replace(D=0.3), 3
    design = cs.design_max_delta(plant, 0.2, sensor="adaptive", noise="white", delay=delay)
    u = np.random.default_rng(0).standard_normal((60, 1))
    late = cs.simulate(design, steps=60, seed=0, u=u, traces=True).traces
    at_once = cs.GainScheduledObserver(design.L0, design.L1)
    prompt = cs.simulate(plant, design.trigger, at_once, steps=60, seed=0, u=u, traces=True).traces
    for k in range(delay, 60):
        x = prompt.xhat[0, k - delay]
        for applied in u[k - delay : k]:
            x = plant.A @ x + plant.Bu @ applied
        np.testing.assert_allclose(late.xhat[0, k], x, atol=1e-12)


@pytest.mark.parametrize("sensor", ["adaptive", "model"])
@pytest.mark.parametrize(
    ("link", "mean_age"),
    [
        ({"loss": 0.5}, 1),
        ({"loss": 0.4, "burst": 5}, 2),
        ({"min_interval": 7}, 3),
        ({"loss": 0.5, "min_interval": 3, "delay": 2}, 6),
    ],
    ids=str,
)
def test_a_budget_that_the_link_rules_out_names_the_best(sensor, link, mean_age):
    """A random walk's held value is off by the root of its mean age, in steps of the walk."""
    best = 0.1 * mean_age**0.5
    with pytest.raises(cs.InfeasibleError, match="on this link") as refusal:
        cs.design_max_delta(WALK, 0.9 * best, sensor=sensor, noise="white", **link)
    assert refusal.value.best_rms == pytest.approx(best, rel=2e-3)
    cs.design_max_delta(WALK, 1.02 * best, sensor=sensor, noise="white", **link)


def test_an_unstable_plant_outgrows_long_bursts():
    for budget in (5, cs.Within(5, 0.8)):
        with pytest.raises(cs.InfeasibleError, match="grows faster"):
            cs.design_max_delta(UNSTABLE, budget, sensor="model", loss=0.1, burst=30)
    with pytest.raises(cs.InputError, match="Use sensor='model'"):
        cs.design_max_delta(UNSTABLE, 5, sensor="adaptive", loss=0.1)
    notes = cs.design_max_delta(UNSTABLE, 5, sensor="model", loss=0.1).notes
    assert "unstable_after_loss" in [note.code for note in notes]


def test_an_outage_is_named_with_what_holds_outside_it():
    counters = np.r_[0:3000, 5000:5500:2]
    with pytest.raises(
        cs.InfeasibleError, match=r"longest of 2,000.*can be met.*outage=64"
    ) as refusal:
        cs.design_max_delta(WALK, 0.5, sensor="model", link=cs.Link.from_counters(counters))
    # The ledger's cover for the outage may be dearer than the record, and never cheaper.
    exact = 0.1 * (2000 * 2001 / 2 / 5500) ** 0.5
    assert exact <= refusal.value.best_rms <= 3 * exact
    cs.design_max_delta(WALK, 0.5, sensor="model", link=cs.Link.from_counters(counters, outage=64))


def test_a_deadband_on_a_lossy_link_is_calibrated_and_says_so():
    design = cs.design_max_delta(WALK, 0.4, link=cs.Link(loss=0.2), seed=0, max_steps=10**6)
    assert (design.promise.kind, design.notes[0].code) == ("statistical", "calibrated_instead")
    assert cs.simulate(design, steps=200_000, seed=1).rms <= 0.4 * 1.02


@pytest.mark.parametrize("seed", range(20))
def test_counters_give_the_losses_through_repeats_wraps_and_rejoins(seed):
    rng, counters, runs = np.random.default_rng(seed), [], []
    for session in range(3):
        gaps = rng.geometric(0.7, 200)
        size = (2**16, 2**32)[seed % 2]
        frames = ((size - 100) * (session == 0) + np.cumsum(np.r_[0, gaps])) % size
        frames = frames.tolist()
        frames[50], frames[51] = frames[51], frames[50]
        counters += np.repeat(frames, rng.integers(1, 3, len(frames))).tolist()
        counters.insert(len(counters) - 5, frames[120])
        runs += (gaps - 1).tolist()
    link = cs.Link.from_counters(counters)
    np.testing.assert_array_equal(link.runs, np.bincount(runs))
    assert link.loss.item() == pytest.approx(sum(runs) / (sum(runs) + len(runs)))


@pytest.mark.parametrize(
    ("sf", "payload", "milliseconds"), [(7, 3, 51.456), (11, 12, 823.296), (12, 51, 2793.472)]
)
def test_airtime_is_that_of_the_published_calculators(sf, payload, milliseconds):
    assert cs.LoRaWAN(sf).airtime(payload) == pytest.approx(milliseconds / 1000)


@pytest.mark.parametrize("sensor", ["deadband", "adaptive", "model"])
def test_a_radio_keeps_its_duty_cycle_and_rounds_what_it_sends(sensor):
    plant = PAPER.replace(
        dt=30, A=0.99 * PAPER.A, ranges=dict.fromkeys(("y1", "x1", "x2"), (-9, 9))
    )
    radio = cs.LoRaWAN(12, battery_mah=1000, sleep_ma=2, transmit_ma=40)
    design = cs.design_max_delta(plant, 0.2, sensor=sensor, radio=radio, seed=0, max_steps=10**6)
    traces = cs.simulate(design, steps=5000, seed=0, traces=True).traces
    low, step, size = design.trigger.grid.T
    assert size.max() <= 3
    assert np.diff(np.flatnonzero(traces.sent)).min() * 30 >= 100 * radio.airtime(int(size.sum()))
    held = traces.xhat[0][traces.sent[0, :, 0]] if sensor == "model" else traces.reference[0, 1:]
    codes = (held - low) / step
    np.testing.assert_allclose(codes, np.rint(codes), atol=1e-6)
    assert f"{design.traffic.rates[0] * 2880:.4g}" in str(design)
    assert (
        "sleep current dwarfs" in str(design) or design.traffic.rates[0] > design.traffic.clock_rate
    )


def test_a_message_too_long_for_the_radio_is_refused():
    plant = TWO_SENSORS.replace(dt=60)
    with pytest.raises(cs.InputError, match="12 bytes, and US915 allows 11"):
        cs.design_max_delta(plant, 0.3, sensor="model", radio=cs.LoRaWAN(10, "US915"))
    with pytest.raises(cs.InputError, match="give the plant its dt"):
        cs.design_max_delta(PAPER, 0.3, sensor="model", radio=cs.LoRaWAN(7))


def test_both_ends_take_a_value_out_of_range_as_missing_and_an_angle_as_unwrapped():
    plant = WALK.replace(ranges={"y1": (0, 360)}, wraps={"y1": 360})
    sensor = cs.OnlineSensor(plant, cs.SendOnDelta(5))
    sent = [sensor.step(y).item() for y in (358, 1, -9999, 4, 350)]
    np.testing.assert_array_equal(sent, [358, np.nan, np.nan, 364, 350])
    ends = cs.SendOnDelta(5), cs.GainScheduledObserver(1, 1)
    receiver = cs.OnlineEstimator(WALK.replace(ranges={"y1": (0, 50)}), *ends)
    for message in (20, -9999, np.inf, None):
        assert receiver.update(message) == 20
        receiver.predict()


def test_a_node_with_a_dead_probe_flags_its_heartbeat():
    sensor = cs.OnlineSensor(WALK, cs.ModelTrigger(1, 1, max_interval=4))
    sent = [sensor.step(y).item() for y in [5] + [None] * 8 + [5] * 4]
    np.testing.assert_array_equal(sent[::4], [5, np.inf, np.inf, 5])


def test_feedback_can_outrun_an_adaptive_sensor_that_is_held_back():
    plant, budget = cs.Plant(A=0.99, Bu=1, C=1, w_rms=0.1, v_rms=0.001), cs.ControlCost(2.5, R=1e-3)
    with pytest.raises(cs.InputError, match=r"held back\. Use sensor='model'"):
        cs.design_max_delta(plant, budget, sensor="adaptive", min_interval=2)
    node = cs.design_max_delta(plant, budget, sensor="model", min_interval=2)
    options = {"sensor": "adaptive", "noise": "white", "min_interval": 2}
    reading = cs.design_max_delta(plant, 0.12, **options)
    assert "No feedback of the estimate acts on the plant." in str(reading.promise)
    for design, least, most in ((node, 0, 1.05), (reading, 3, np.inf)):
        result = cs.simulate(design, feedback=node.feedback, steps=20_000, seed=0)
        assert least < result.rms / design.rms_bound < most


def test_a_growing_mode_needs_a_weight_or_the_ledger_would_overflow():
    plant = cs.Plant(A=np.diag([0.999, 1.01]), Bu=[0, 1], C=np.eye(2), w_rms=0.01, v_rms=0.01)
    options = {"sensor": "model", "noise": "white", "loss": 0.01}
    with pytest.raises(cs.InputError, match="Give every growing mode a weight"):
        cs.design_max_delta(plant, 0.15, weights=[1, 0], **options)
    design = cs.design_max_delta(plant, 0.15, weights=[1, 1e-3], **options)
    result = cs.simulate(design, feedback=[[0, 0.5]], steps=100_000, seed=0)
    assert result.deviation_rms == pytest.approx(design.delta, rel=0.05)


@pytest.mark.parametrize("budget", [float, cs.Rms])
@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_a_budget_below_any_link_is_still_told_the_best_on_its_own(sensor, budget):
    plant, options = WALK.replace(v_rms=0.01), {"sensor": sensor, "noise": "white", "loss": 0.5}
    with pytest.raises(cs.InfeasibleError) as refusal:
        cs.design_max_delta(plant, budget(1e-3), **options)
    # The receiver's value is one step old on average, and a step has an RMS of 0.1.
    assert refusal.value.best_rms == pytest.approx(0.1, rel=0.12)
    cs.design_max_delta(plant, budget(1.01 * refusal.value.best_rms), **options)


def test_counters_may_be_newest_first_but_not_shuffled_or_of_two_nodes():
    counters = np.array([n for n in range(1, 400) if n % 5])
    assert cs.Link.from_counters(counters[::-1]).loss == pytest.approx(79 / 398)
    two_nodes = np.column_stack((counters, counters + 500)).ravel()
    for wrong in (np.random.default_rng(0).permutation(counters), two_nodes):
        with pytest.raises(cs.InputError, match="one node's"):
            cs.Link.from_counters(wrong)


@pytest.mark.parametrize(
    ("heading", "name"),
    [("fCnt", "up.csv"), ("uplink_message.f_cnt", "up.csv"), ("seq", "up.csv:seq")],
)
def test_counters_are_found_in_a_network_servers_export(tmp_path, heading, name):
    rows = [f"2026-03-14 08:0{i}:00;{n};-97,5" for i, n in enumerate([7, 8, "", 11, 12])]
    (tmp_path / "up.csv").write_text("\n".join([f"time;{heading};rssi", *rows]))
    problem = f'rms_max = 1\n[link]\ncounters = "{name}"\n'
    (tmp_path / "p.toml").write_text(f"{problem}[plant]\nA = 1\nC = 1\nw_rms = 0.1\nv_rms = 0")
    design = cs.load_problem(tmp_path / "p.toml").design(sensor="model")
    assert design.link.loss == pytest.approx(2 / 5)


@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_a_link_that_delivers_nothing_is_named_as_the_cause(sensor):
    with pytest.raises(cs.InfeasibleError, match="loses every message"):
        cs.design_max_delta(PAPER, 0.2, sensor=sensor, loss=1)
    with pytest.raises(cs.InputError, match="counters is empty"):
        cs.Link.from_counters([])

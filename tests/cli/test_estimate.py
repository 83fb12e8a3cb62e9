import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from plants import TWO_SENSORS

import codesign as cs
from codesign.cli import main

PLANT = TWO_SENSORS.replace(
    u0=0.5, y0=[20, -3], D=[[0.5], [0]], dt=2, outputs=["t", "p"], inputs=["q"], units={"t": "°C"}
)
LEVEL = cs.Plant(A=0.99, C=1, w_rms=0.05, v_rms=0.01, dt=2, outputs=["y"])


@pytest.fixture
def estimate(tmp_path, capsys):
    """Runs the command, and returns its table (or its status, if it fails) and its notes."""

    def run(design, text, *flags):
        saved, events, out = (tmp_path / name for name in ("d.json", "events.csv", "states.csv"))
        design.save(saved)
        events.write_text(text, encoding="utf-8")
        status = main(["estimate", str(saved), str(events), "--out", str(out), *flags])
        return status or pd.read_csv(out), capsys.readouterr().err

    return run


def sent_table(design, steps):
    """A column per signal, empty where nothing was sent, and the simulator's estimates."""
    u = 0.5 + np.repeat(np.random.default_rng(0).normal(0, 0.2, (steps // 50, 1)), 50, axis=0)
    ends = PLANT, design.trigger, design.estimator
    traces = cs.simulate(*ends, steps=steps, u=u, seed=0, traces=True).traces
    if design.sensor == "model":
        table = pd.DataFrame(np.where(traces.sent[0, :, :1], traces.xhat[0], np.nan))
    else:
        table = pd.DataFrame(np.where(traces.sent[0], traces.y[0], np.nan))
    table.columns = PLANT.states if design.sensor == "model" else PLANT.outputs
    table["q"] = pd.Series(u[:, 0]).where((table.index % 50 == 0) | (table.index == steps - 1))
    table.index = pd.date_range("2026-03-04 23:58", periods=steps, freq="2s", tz="UTC", name="time")
    return table.dropna(how="all"), traces.xhat[0], u


@pytest.mark.parametrize("sensor", ["deadband", "adaptive", "model"])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_file_of_messages_gives_the_simulators_estimates(estimate, sensor, is_long):
    design = cs.design_max_delta(PLANT, 1.0, sensor=sensor)
    table, xhat, u = sent_table(design, 4200 if is_long else 200)
    if is_long:
        table = table.melt(var_name="name", ignore_index=False).dropna()
        table = pd.concat([table, table[:7]]).sample(frac=1, random_state=0)
    states, notes = estimate(design, table.to_csv())
    np.testing.assert_allclose(states[list(PLANT.states)], xhat, atol=1e-9)
    outputs = PLANT.y0 + xhat @ PLANT.C.T + (u - 0.5) @ PLANT.D.T
    np.testing.assert_allclose(states[["t_estimate", "p_estimate"]], outputs, atol=1e-9)
    assert states["time"][60] == "2026-03-05T00:00:00Z"
    assert re.findall("note: (.*)", notes) == ["Left out 7 repeated events."] * is_long


@pytest.mark.parametrize("word", ["unavailable", "NaN"])
@pytest.mark.parametrize(
    ("flags", "missing"), [((), [2]), (("--nan", "held"), [2, 3, 4]), (("--nan", "silent"), [])]
)
def test_a_reading_with_no_number(estimate, word, flags, missing):
    text = f"time_s,name,value\n0,y,1.5\n4,y,{word}\n10,y,2.5\n"
    states, notes = estimate(cs.design_observer(LEVEL, 0.25), text, *flags)
    assert states.index[states["y_status"] == "missing"].tolist() == missing
    assert ("--nan held" in notes) == (not flags)


def test_a_dead_sensor_is_marked_and_named(estimate):
    text = "time_s,y\n100,1.5\n120,1.5\n121,1.6\n200,2.5\n"
    states, notes = estimate(cs.design_observer(LEVEL, 0.25), text, "--max-seconds", "20")
    assert states["time"][states["y_status"] == "dead"].tolist() == list(range(152, 200, 2))
    assert "'y' is taken for dead in 24 periods, first at 152" in notes
    assert "1 event that a later one replaced" in notes


def test_a_file_has_no_message_under_way(estimate):
    design = cs.design_observer(LEVEL, 0.25, delay=3, max_slew=0.1)
    states, notes = estimate(design, "time_s,y\n10,2.5\n0,1.5\n4,2.0\n")
    assert states.index[states["y_status"] == "fresh"].tolist() == [0, 2, 5]
    assert "warning" not in notes


def test_an_estimator_with_a_delay_takes_each_event_that_much_later(estimate):
    design, sent = cs.design_max_delta(LEVEL, 0.5, sensor="adaptive", delay=3), {0: 1.5, 4: 2, 9: 1}
    states, _ = estimate(design, "time_s,y\n0,1.5\n8,2\n18,1\n")
    online = cs.OnlineEstimator(LEVEL, design.trigger, design.estimator)
    for k in range(10):
        assert states["x1"][k] == pytest.approx(online.update(sent.get(k - 3)).item())
        online.predict()


def test_a_value_out_of_range_and_a_nodes_flag_are_missing(estimate):
    plant = LEVEL.replace(ranges={"y": (-40, 85)})
    text = "time_s,y\n0,1.5\n4,90\n10,2.5\n"
    states, notes = estimate(cs.design_observer(plant, 0.25), text)
    assert states.index[states["y_status"] == "missing"].tolist() == [2]
    assert "outside the design's ranges" in notes
    text = "time_s,x1\n0,1.5\n4,inf\n10,2.5\n"
    states, notes = estimate(cs.design_max_delta(plant, 0.5, sensor="model"), text)
    assert states.index[states["estimate_status"] == "missing"].tolist() == [2, 3, 4]
    assert "dead probe" in notes


def test_memory_does_not_grow_with_the_span(tmp_path):
    saved, events, out = (tmp_path / name for name in ("d.json", "events.csv", "states.csv"))
    cs.design_observer(LEVEL, 0.25).save(saved)
    peaks = []
    for periods in (2, 10_000, 50_000):
        events.write_text(f"time_s,y\n0,1.5\n{2 * periods - 2},2.5\n")
        tracemalloc.start()
        assert main(["estimate", str(saved), str(events), "--out", str(out)]) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert out.read_text().count("\n") == 1 + periods
    assert peaks[2] < 1.2 * peaks[1]


def test_a_failure_half_way_leaves_the_old_table(estimate, tmp_path):
    (tmp_path / "states.csv").write_text("old")
    design = cs.design_max_delta(LEVEL.replace(A=1.1), 0.5, max_interval=10)
    status, notes = estimate(design, "time_s,y\n0,1.5\n40000,2.5\n")
    assert (status, "overflowed" in notes) == (2, True)
    assert (tmp_path / "states.csv").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 3


def test_an_input_that_starts_late_is_noted(estimate):
    design = cs.design_observer(PLANT, [0.25, np.inf])
    _, notes = estimate(design, "time,name,value\n0,t,20.5\n6,q,0.7\n8,t,21.5\n")
    assert "'q' has no value in the first 3 periods" in notes
    assert "no events of 'p'" in notes


def test_a_plant_with_no_period_counts_steps(estimate):
    design = cs.design_observer(LEVEL.replace(dt=None), 0.25)
    states, _ = estimate(design, "step,y\n0,1.5\n3,2.5\n7,0.5\n", "--time", "step")
    assert states.index[states["y_status"] == "fresh"].tolist() == [0, 3, 7]
    status, notes = estimate(design, "time,y\n2026-03-04 10:00,1.5\n2026-03-04 10:01,2.5\n")
    assert (status, "has no dt" in notes) == (2, True)


def test_names_stay_text_and_apart(estimate):
    plant = cs.Plant(A=0.9 * np.eye(2), C=[1, 1], w_rms=1, v_rms=1, states=["=1+1", "time"], dt=1)
    states, _ = estimate(cs.design_observer(plant, 1), "time,y1\n0,1.5\n2,3.5\n")
    assert list(states) == ["time", "'=1+1", "time_", "y1_estimate", "y1_status"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,y\n1970-01-01,1\n2026-03-04,2\n2026-03-05,3\n", "between lines 2 and 3"),
        ("time,name,value\n0,level,1.5\n2,level,2.5\n", "'level'"),
        ("y\n1.5\n2.5\n", "no time column"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(estimate, text, complaint):
    status, notes = estimate(cs.design_observer(LEVEL, 0.25), text)
    assert status == 2
    assert complaint in notes

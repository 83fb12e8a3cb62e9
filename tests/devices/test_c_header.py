import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from exported import (
    CASES,
    LINKED_CASES,
    RESTART_RECEIVER,
    STEP,
    STRICT,
    adaptive,
    assert_c_matches_python,
    assert_linked_c_matches_python,
    by_hand,
    deadband,
    node,
    run_in_c,
    run_linked_in_c,
    with_hidden_growth,
    with_trigger,
)
from plants import PAPER

import codesign as cs

pytestmark = pytest.mark.skipif(shutil.which("gcc") is None, reason="gcc is not installed")
# The three-argument update, told of every reading that is sent or is no number.
PLAIN_UPDATE = (
    STEP["last"]
    + """
        for (int i = 0; i < RIG_SENSORS; i++) sent[i] = sent[i] || !rig_is_finite(y[i]);
        rig_observer_update(observer, y, sent);
        (void)is_lost;"""
)
TANK = cs.Plant(A=0.99, Bu=0.01, C=1, w_rms=0.05, v_rms=0.01, dt=2, y0=20)


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("case", CASES)
def test_the_c_code_matches_python_step_by_step(tmp_path, precision, case):
    assert_c_matches_python(tmp_path, CASES[case](), precision)


@pytest.mark.parametrize("case", LINKED_CASES)
def test_the_bytes_and_the_estimates_match_python_over_a_link(tmp_path, case):
    assert_linked_c_matches_python(tmp_path, LINKED_CASES[case](), "double")


def printed_by(folder, design, statements, **options):
    cs.export_c(design, **options).save(folder / "design.h")
    source = f'#include <stdio.h>\n#include "design.h"\nint main(void) {{ {statements} }}\n'
    (folder / "main.c").write_text(source)
    subprocess.run(["gcc", "-std=c99", "main.c", "-o", "main"], cwd=folder, check=True)
    return subprocess.check_output(folder / "main", text=True).split()


def test_a_dead_probes_heartbeat_is_a_flag_and_a_code_is_never_sent(tmp_path):
    design = by_hand(node(1e3, max_interval=10))
    y, none = np.tile([20.0, 3.0], (60, 1)), np.zeros((60, 1))
    y[22:45, 0] = -9999
    payloads, estimates = run_linked_in_c(tmp_path, design, "double", y, none, none)
    beats = np.array([cs.Codec(design).decode(payload) for payload in payloads[::10]])
    assert np.isinf(beats).all(axis=1).tolist() == [False, False, False, True, True, False]
    assert np.abs(estimates).max() < 100


@pytest.mark.parametrize("precision", ["double", "float"])
def test_the_ends_of_a_range_survive_and_what_is_beyond_is_flagged(tmp_path, precision):
    design = by_hand(cs.SendOnDelta([1, 1]), ranges={"t": (-40.1, 85.3)})
    statements = """
        const sod_real given[][2] = {{-40.1, 1}, {85.3, -2}, {85.31, 1e39}, {-9999, -INFINITY}};
        for (int k = 0; k < 4; k++) {
            uint8_t bytes[SOD_BYTES];
            sod_real y[2];
            bool received[2];
            sod_pack(given[k], NULL, bytes);
            for (int i = 0; i < SOD_BYTES; i++) printf("%02x", bytes[i]);
            sod_unpack(bytes, SOD_BYTES, y, received);
            printf(" %d ", received[0] && sod_is_value(0, y[0]));
            bytes[0] = bytes[1] = 0xff, bytes[2] = 0xfc;
            if (sod_unpack(bytes, SOD_BYTES, y, received) || received[0]) return 1;
        }"""
    printed = printed_by(tmp_path, design, statements, precision=precision)
    assert printed[::2] == ["0000003f800000", "fffffbc0000000", *["fffffe7f800000"] * 2]
    assert printed[1::2] == ["1", "1", "0", "0"]


def test_a_control_cost_brings_its_feedback(tmp_path):
    design = cs.design_max_delta(TANK.replace(u0=3), cs.ControlCost(1.5, R=0.1), sensor="model")
    statements = 'double x = 2, u; sod_control(&x, &u); printf("%.17g", u);'
    # The scalar Riccati equation, by iteration.
    S = 1
    for _ in range(2000):
        K = 0.01 * S * 0.99 / (0.1 + 1e-4 * S)
        S = 1 + 0.99 * S * (0.99 - 0.01 * K)
    assert float(*printed_by(tmp_path, design, statements)) == pytest.approx(3 - 2 * K)
    assert "ControlCost(1.5, R=" in cs.export_c(design).text


def test_a_calibrated_prediction_comes_over_a_return_link(tmp_path):
    trigger = cs.SendOnDelta([0.5, 0.5], reference="prediction")
    design = replace(deadband(), method="calibrated", trigger=trigger, estimator=cs.EventKalman())
    statements = """
        sod_sensor s;
        sod_sensor_init(&s);
        for (int k = 0; k < 3; k++) printf("%d ", sod_sensor_step(&s, 0, 7, 7 - 0.3 * k));"""
    assert printed_by(tmp_path, design, statements) == ["1", "0", "1"]


def test_the_comment_states_a_tolerance_and_keeps_names_as_text():
    design = cs.design_max_delta(TANK.replace(states=["*/ x"]), cs.Within(0.5, share=0.99))
    export = cs.export_c(design, precision="float")
    comment = export.text.split("*/")[0].replace("\n * ", " ")
    assert re.search("(?s)Within.*share=0.99.*<U.002A>/ x: 0.5.*allows for no lost.*y.0.", comment)
    assert "inf" not in export.warnings[0]
    assert "books their odds" in cs.export_c(LINKED_CASES["bursts"]()).text.replace("\n * ", " ")


def test_a_simple_design_has_a_simple_header():
    code = cs.export_c(deadband()).text.split("*/", 1)[1]
    assert not re.search("memory|past|angle|_range|grid|erfc|bill|%(if|else|end)", code)


def test_a_kind_of_sensor_with_no_c_is_refused(monkeypatch):
    monkeypatch.delattr(type(deadband()._sensor), "c_parts")
    with pytest.raises(cs.InputError, match="'deadband' has no C"):
        cs.export_c(deadband())


@pytest.mark.parametrize("flags", [(), ("-O2", "-ffast-math")])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_dead_probe_leaves_the_observer_to_its_model(tmp_path, flags, bad):
    y, u = np.full((300, 1), bad), np.full((300, 1), 40.0)
    y[0], u[0] = 20, bad
    design = cs.design_observer(TANK, 0.25)
    options = {"compiler": ("gcc", *flags), "both_ends": PLAIN_UPDATE}
    _, estimates = run_in_c(tmp_path, design, "float", y, u, **options)
    step_response = 40 * (1 - 0.99 ** np.arange(299))
    np.testing.assert_allclose(estimates[1:, 0], step_response, atol=1e-3)


def test_a_heartbeat_lets_a_restarted_receiver_catch_up(tmp_path):
    y, u, events = np.full((100, 1), 30.0), np.zeros((100, 1)), np.zeros(100, int)
    events[50] = RESTART_RECEIVER
    design = cs.design_observer(TANK, 0.25)
    _, stranded = run_in_c(tmp_path, design, "double", y, u, events)
    sent, estimates = run_in_c(tmp_path, design, "double", y, u, events, max_seconds=40)
    assert np.flatnonzero(sent).tolist() == [0, 20, 40, 60, 80]
    assert (stranded[-1, 0], estimates[-1, 0]) == pytest.approx((0, 10), abs=0.2)
    assert "With no heartbeat" in cs.export_c(design).text
    assert "every 20 periods" in cs.export_c(design, max_seconds=40).text


@pytest.mark.parametrize("slow", [300, 3000, 10_000])
def test_the_limits_stated_for_float_are_safe_and_needed(tmp_path, slow):
    # A measured surface heats an unmeasured core, whose slow pole adds the rounding up.
    A = [[-1 / 60, 0], [1 / slow, -1 / slow]]
    B = [1 / 60, 0]
    plant = cs.Plant.from_continuous(A=A, Bu=B, Bw=B, C=[1, 0], w_rms=0.05, v_rms=0.01, dt=1)
    design = cs.design_max_delta(plant, 0.05, method="worst_case")
    (warning,) = cs.export_c(design, precision="float").warnings
    limit = min(json.loads(re.search(r"within (\[.*?\])", warning)[1]))

    def rounding(level):
        y = np.full((10 * slow, 1), np.float32(level), float)
        single, double = (run_in_c(tmp_path, design, kind, y, y)[1] for kind in ("float", "double"))
        return np.linalg.norm(single - double, axis=1).max()

    assert rounding(limit) < 0.005 < rounding(1000 * limit)
    far = cs.design_max_delta(plant.replace(y0=1e6), 0.05, method="worst_case")
    assert "can break the promise" in cs.export_c(far, precision="float").warnings[0]


@pytest.mark.parametrize("flags", [(), ("-O2", "-ffast-math")])
def test_rounding_in_float_cannot_break_the_allowance(tmp_path, flags):
    # Parked just outside sigma, each step's debit is under half a float's last digit of D.
    trigger = cs.AdaptiveTrigger(1, horizon=100_000)
    design = replace(cs.design_observer(TANK.replace(y0=0), 1), trigger=trigger)
    y = np.full((300_000, 1), np.float32(1.0025), float)
    y[:1000] = 0
    sent, _ = run_in_c(tmp_path, design, "float", y, 0 * y, compiler=("gcc", *flags))
    held = y[np.maximum.accumulate(np.arange(len(y)) * sent[:, 0])]
    assert (np.cumsum((y - held) ** 2) <= np.arange(1, len(y) + 1)).all()
    # In exact arithmetic D falls to the deviation's square at this step.
    excess = y[-1, 0] ** 2 - 1
    assert np.flatnonzero(sent)[1] == pytest.approx(1000 + (1000 - 1e5 * excess) / excess, abs=30)


@pytest.mark.parametrize(
    ("delta", "horizon", "message"),
    [(1e-18, 200, "does not fit"), (1e19, 200, "does not fit"), (1, 1e8, "break the allowance")],
)
def test_an_adaptive_rule_beyond_a_float_is_refused(delta, horizon, message):
    design = adaptive([delta, 1], horizon=horizon)
    assert not cs.export_c(design).warnings
    with pytest.raises(cs.InputError, match=message):
        cs.export_c(design, precision="float")


@pytest.mark.parametrize(
    ("case", "phrase"),
    [("adaptive", "takes as steady"), ("prediction", "need not repair"), ("model", "in full")],
)
def test_the_comment_says_what_a_lost_message_does(case, phrase):
    comment = cs.export_c(CASES[case]()).text.split("*/")[0].replace("\n * ", " ")
    assert re.search(f"A lost message.*{phrase}", comment)


def test_a_prediction_on_an_unstable_plant_is_warned_of():
    assert not cs.export_c(CASES["prediction"]()).warnings
    design = cs.design_max_delta(TANK.replace(A=1.05), 0.5, reference="prediction")
    assert "grow unseen" in cs.export_c(design).warnings[0]


def test_a_hidden_growing_mode_cannot_spoil_the_other_states(tmp_path):
    design, y, u = with_hidden_growth(), np.full((3000, 1), 10.0), np.ones((3000, 1))
    _, estimates = run_in_c(tmp_path, design, "double", y, u)
    assert estimates[-1, 0] == pytest.approx(10)
    assert "Do not use x[1]." in cs.export_c(design).warnings[0]


def test_a_heartbeat_may_be_shortened_on_a_certified_link():
    (warning,) = cs.export_c(CASES["link"](), max_seconds=20).warnings
    assert "heartbeat (20 s) differs" in warning
    # One heartbeat of 30 may be lost, and the next be 1 late, with 15 of grace.
    assert "more than [76, 76]" in cs.export_c(CASES["link"]()).text.replace("\n * ", " ")


def test_the_designs_notes_stay_inside_the_comment():
    design = replace(deadband(), notes=("Long start-up. */ int oops;",))
    assert re.search("Note: Long start-up.*oops", cs.export_c(design).text.split("*/")[0])


def test_a_kalman_design_exports_its_sensor_with_warnings(tmp_path):
    export = cs.export_c(cs.design_max_delta(PAPER, 0.2, method="kalman"))
    export.save(tmp_path / "design.h")
    (tmp_path / "unused.c").write_text('#include "design.h"\nint main(void) { return 0; }\n')
    subprocess.run(["gcc", "-std=c99", *STRICT, "-fsyntax-only", tmp_path / "unused.c"], check=True)
    assert "no guarantee" in export.warnings[0]
    assert "Only the sensor" in export.warnings[1]


def test_what_cannot_be_written_as_c_is_refused():
    with pytest.raises(cs.InputError, match="C identifier"):
        cs.export_c(deadband(), name="x; y")
    with pytest.raises(cs.InputError, match="return link"):
        cs.export_c(with_trigger(deadband(), [1, 1], reference="prediction"))
    with pytest.raises(cs.InputError, match="needs the plant's dt"):
        cs.export_c(cs.design_observer(PAPER, 0.1), max_seconds=60)
    with pytest.raises(cs.InputError, match="must not exceed"):
        cs.export_c(with_trigger(deadband(), [1, 1], min_interval=9), max_seconds=4)

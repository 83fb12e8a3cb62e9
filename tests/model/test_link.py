import itertools
import re

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS

import codesign as cs

SIGMA = 0.078286  # what the paper's plant allows at budget 0.2
PENDULUM = cs.Plant.from_continuous(
    A=[[0, 1], [9.8, 0]], Bw=[[0], [1]], C=[[1, 0]], w_rms=1, v_rms=0.01, dt=0.02
)


def largest_gap(delta, slew, min_interval, delay, max_lost):
    """Over all integer signals and losses, by a search of the link's reachable states.

    A state is the last value sent and those at and on the way to the receiver, each less the
    output, with the steps since a message and the losses in a row.
    """
    start = (0, (0,) * (delay + 1), min_interval, 0)
    seen, frontier = {start}, [start]
    while frontier:
        last, held, waited, lost = frontier.pop()
        for step in range(-slew, slew + 1):
            moved, queue = last - step, tuple(value - step for value in held)
            waited_now = min(waited + 1, min_interval)
            if abs(moved) > delta and waited_now == min_interval:
                following = [(0, (*queue[1:], 0), 0, 0)]
                if lost < max_lost:
                    following.append((0, (*queue[1:], queue[-1]), 0, lost + 1))
            else:
                following = [(moved, (*queue[1:], queue[-1]), waited_now, lost)]
            frontier += [state for state in following if state not in seen]
            seen.update(following)
    return max(abs(held[0]) for _, held, _, _ in seen)


@pytest.mark.parametrize(("delta", "slew"), [(1, 1), (3, 1), (3, 2)])
def test_the_allowance_is_the_largest_gap_that_any_signal_leaves(delta, slew):
    for min_interval, delay, max_lost in itertools.product((1, 3), (0, 2), (0, 2)):
        link = {"min_interval": min_interval, "delay": delay, "max_lost": max_lost}
        design = cs.design_observer(PAPER, delta, method="worst_case", max_slew=slew, **link)
        assert design.deviation_limit.item() == largest_gap(delta, slew, **link), link


@pytest.mark.parametrize("method", ["poly_quadratic", "worst_case"])
@pytest.mark.parametrize(
    ("link", "delta"),
    [
        ({"delay": 2}, SIGMA - 0.02),
        ({"delay": 2, "max_lost": 1}, (SIGMA - 0.03) / 2),
        ({"min_interval": 4}, SIGMA),
    ],
    ids=str,
)
def test_thresholds_on_the_papers_plant(method, link, delta):
    design = cs.design_max_delta(PAPER, 0.2, method=method, max_slew=0.01, **link)
    assert design.delta == pytest.approx(delta, rel=1e-3)
    np.testing.assert_array_equal(design.L0, design.L1)
    assert design.trigger.min_interval == link.get("min_interval", 1)
    for name, value in {"max_slew": 0.01, **link}.items():
        assert f"{name} = {value}" in str(design.promise)


@pytest.mark.parametrize("noise", ["any", "white"])
def test_an_adaptive_sensor_pays_for_its_delay(noise):
    options = {"sensor": "adaptive", "noise": noise}
    prompt = cs.design_max_delta(PAPER, 0.2, **options)
    late = cs.design_max_delta(PAPER, 0.2, max_slew=0.01, delay=3, **options)
    assert late.delta == pytest.approx(prompt.delta - 0.03, rel=2e-3)


@pytest.mark.parametrize(("plant", "budget"), [(PAPER, 0.2), (TWO_SENSORS, 0.25)])
@pytest.mark.parametrize("noise", ["any", "white"])
def test_each_remedy_for_a_poor_link_works(plant, budget, noise):
    request = {"rms_max": budget, "noise": noise, "max_slew": 0.02, "delay": 12, "max_lost": 1}
    with pytest.raises(cs.InfeasibleError, match="the link is too poor") as refusal:
        cs.design_max_delta(plant, **request)
    remedies = re.findall(r"(\w+) (?:above|at most) (\[.*?\]|[\d.e-]*\d)", str(refusal.value))
    assert {"rms_max", "max_slew"} <= dict(remedies).keys()
    for name, value in remedies:
        changed = {**request, name: np.array(value.strip("[]").split(","), dtype=float).squeeze()}
        assert cs.design_max_delta(plant, **changed).rms_bound <= changed["rms_max"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 1}, "without max_slew"),
        ({"delay": 1.5, "max_slew": 0.01}, "whole number of steps"),
        ({"min_interval": 0, "max_slew": 0.01}, "at least 1"),
        ({"sensor": "adaptive", "max_lost": 1, "max_slew": 0.01}, "not told of a loss"),
        ({"sensor": "model", "max_lost": 1}, "not told of a loss"),
        ({"sensor": "model", "reference": "prediction"}, "takes no reference"),
        ({"reference": "prediction", "delay": 1, "max_slew": 0.01}, "copy of the observer"),
        ({"method": "kalman", "delay": 1}, "Use a certified method"),
        ({"method": "mean_square", "sensor": "adaptive"}, "Use a certified method"),
        ({"method": "calibrated", "noise": "white"}, "Use a certified method"),
        ({"method": "kalman", "loss": 0.1}, "Use a certified method"),
        ({"sensor": "smart"}, "deadband"),
    ],
    ids=str,
)
def test_what_is_not_proved_is_refused(options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.design_max_delta(PAPER, 0.2, **options)


def test_several_sensors_can_predict_only_on_one_node():
    with pytest.raises(cs.InputError, match="shared_node=True"):
        cs.design_max_delta(TWO_SENSORS, 0.25, reference="prediction")
    shared = cs.design_max_delta(TWO_SENSORS, 0.25, reference="prediction", shared_node=True)
    np.testing.assert_allclose(shared.deltas, cs.design_max_delta(TWO_SENSORS, 0.25).deltas)


@pytest.mark.parametrize(("plant", "budget", "grows"), [(PAPER, 0.2, False), (PENDULUM, 0.6, True)])
def test_a_prediction_that_rounding_can_break_says_so(plant, budget, grows):
    design = cs.design_max_delta(plant, budget, sensor="adaptive", reference="prediction")
    kept = np.eye(2) - design.L0 @ plant.C
    hundred_silent_steps = kept @ np.linalg.matrix_power(plant.A, 100)
    assert (np.abs(np.linalg.eigvals(hundred_silent_steps)).max() > 1) == grows
    assert design.is_sensitive_to_rounding == grows
    assert any("rounding" in note for note in design.notes) == grows
    assert any("after a lost message" in note for note in design.notes) == grows

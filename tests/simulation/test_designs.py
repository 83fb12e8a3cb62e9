"""Designs as `design_max_delta` returns them: batch, log and online use against a plain version."""

from functools import cache

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS
from simulation_reference import closed_link

import codesign as cs
from codesign.model.scenario import Scenario
from codesign.simulation.playback import run_recorded

STEPS = 300
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
HIDDEN = cs.Plant(
    A=[[0.95, 0.1, 0], [0, 0.9, 0], [0.3, 0, 1.01]],
    Bu=[0, 0.1, 0],
    C=[1, 0, 0],
    w_rms=[0.05, 0.002, 0.05],
    v_rms=0.01,
)
# Each problem is a plant, a budget, its weights and a feedback.
PROBLEMS = {
    "paper": (PAPER, 0.2, None, None),
    "two sensors at an operating point, with weights and feedthrough": (
        TWO_SENSORS.replace(u0=0.3, y0=[20, -4], D=[[0.5], [0]]),
        0.2,
        [[1, 0, 0.5], [0, 0, 1]],
        None,
    ),
    "unstable": (
        cs.Plant(A=[[1.02, 0.1], [0, 0.9]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01),
        0.3,
        None,
        [[1, 0.5]],
    ),
    "an undetectable state of no weight": (HIDDEN, 0.08, [1, 1, 0], None),
    "an undetectable mode of no weight": (
        HIDDEN.replace(
            A=TURN @ HIDDEN.A @ TURN.T, Bu=TURN @ HIDDEN.Bu, Bw=TURN, C=HIDDEN.C @ TURN.T
        ),
        0.08,
        TURN.T[:2],
        None,
    ),
}
SENSORS = {
    "deadband": {},
    "deadband, prediction": {"reference": "prediction", "shared_node": True},
    "adaptive": {"sensor": "adaptive", "max_interval": 40},
    "adaptive, prediction": {"sensor": "adaptive", "reference": "prediction", "shared_node": True},
    "model": {"sensor": "model", "max_interval": 40},
    "model, white": {"sensor": "model", "noise": "white"},
}
every_problem = pytest.mark.parametrize("problem", PROBLEMS)
every_sensor = pytest.mark.parametrize("sensor", SENSORS)


@cache
def designed(problem, sensor):
    plant, budget, weights, _ = PROBLEMS[problem]
    return cs.design_max_delta(plant, budget, weights=weights, **SENSORS[sensor])


def simulated(problem, sensor, steps=STEPS, **options):
    design, feedback = designed(problem, sensor), PROBLEMS[problem][-1]
    return cs.simulate(
        design.plant,
        design.trigger,
        design.estimator,
        steps=steps,
        seed=1,
        u=lambda k: design.plant.u0 + 0.05 * np.sin(k / 20),
        feedback=feedback,
        weights=design.weights,
        **options,
    )


def online(design, y, u, lost=None):
    """The steps with a message, and the estimates."""
    sensor = cs.OnlineSensor(design.plant, design.trigger)
    receiver = cs.OnlineEstimator(design.plant, design.trigger, design.estimator)
    sent, xhat = np.zeros(y.shape, bool), []
    for k in range(len(y)):
        message = sensor.step(y[k], u=u[k])
        sent[k] = ~np.isnan(message[: 1 if design.sensor == "model" else None])
        if lost is not None:
            message = np.where(lost[k, 0] if design.sensor == "model" else lost[k], np.nan, message)
        xhat.append(receiver.update(message, missing=np.isnan(y[k]), u=u[k]))
        sensor.predict(u[k])
        receiver.predict(u[k])
    return sent, np.array(xhat)


def assert_same(expected, sent, xhat, design=None):
    """Online, a growing hidden mode is left out from the start, so only W x̂ and C x̂ can agree."""
    is_reduced = design is not None and any("no weight" in note for note in design.notes)
    view = np.vstack((design.weights, design.plant.C)) if is_reduced else np.eye(xhat.shape[1])
    assert 3 < expected.sent.sum() < 0.9 * expected.sent.size
    np.testing.assert_array_equal(sent, expected.sent)
    np.testing.assert_allclose(xhat @ view.T, expected.xhat @ view.T, atol=1e-9)


@every_problem
@every_sensor
def test_batch_and_online_use_with_lost_messages(problem, sensor):
    design, run = (
        designed(problem, sensor),
        simulated(problem, sensor, loss=0.2, traces=True).traces,
    )
    y, u, lost = run.y[0], run.u[0], run.lost[0]
    expected = closed_link(design.plant, design.trigger, design.estimator, y, u, lost)
    assert_same(expected, run.sent[0], run.xhat[0])
    assert_same(expected, *online(design, y, u, lost), design)
    np.testing.assert_array_equal(run.received[0], expected.received)


@every_problem
@every_sensor
def test_a_log_and_online_use_with_missing_samples(problem, sensor):
    design, run = designed(problem, sensor), simulated(problem, sensor, traces=True).traces
    y = np.where(np.random.default_rng(0).random(run.y[0].shape) < 0.2, np.nan, run.y[0])
    scheme, u = (design.plant, design.trigger, design.estimator), run.u[0]
    expected = closed_link(*scheme, y, u)
    trace = run_recorded(*scheme, cs.Log(y, u), Scenario())
    assert_same(expected, trace.sent, trace.xhat)
    assert_same(expected, *online(design, y, u), design)


@every_problem
@pytest.mark.parametrize("sensor", list(SENSORS)[2:])
def test_a_long_run_keeps_the_allowance_and_the_budget(problem, sensor):
    design, run = designed(problem, sensor), simulated(problem, sensor, steps=200_000)
    assert (run.deviation_rms <= design.deltas).all()
    assert (run.deviation_rms > 0.8 * design.deltas).all()
    assert run.rms < design.rms_max + 4 * run.rms_se
    if design.noise == "white":
        assert run.rms == pytest.approx(design.rms_max, rel=0.02)


@pytest.mark.parametrize("problem", list(PROBLEMS)[-2:])
def test_a_hidden_mode_that_would_overflow_is_left_out(problem):
    run = simulated(problem, "model, white", steps=100_000)
    assert np.isnan(run.rms_per_state[-1])
    assert run.rms == pytest.approx(0.08, rel=0.02)


def after_one_loss(sensor):
    """How far one lost message moves the estimate from then on, and the later messages."""
    design, run = designed("paper", sensor), simulated("paper", sensor, 1500, traces=True).traces
    step = np.flatnonzero(run.sent[0])[2]
    sent, xhat = online(design, run.y[0], run.u[0], np.arange(1500)[:, None] == step)
    np.testing.assert_array_equal(sent, run.sent[0], "the sensor is not told")
    return np.linalg.norm(xhat - run.xhat[0], axis=1)[step:], np.flatnonzero(sent[step:])[1:]


def test_a_model_sensors_next_message_mends_a_loss_at_once():
    shift, messages = after_one_loss("model, white")
    assert shift[: messages[0]].min() > 0.1
    assert shift[messages[0] :].max() < 1e-12


@pytest.mark.parametrize("sensor", ["deadband", "adaptive"])
def test_after_a_lost_reading_the_receiver_holds_the_old_value_until_the_next(sensor):
    shift, messages = after_one_loss(sensor)
    assert shift[: messages[0]].min() > 0.1
    assert shift[messages[0] + 20 :].max() < 1e-6


def test_a_loss_sets_a_predicting_sensors_copy_apart_until_messages_wear_that_down():
    shift, messages = after_one_loss("adaptive, prediction")
    assert shift[: messages[0]].min() > 0.1
    assert 0 < shift[messages[0]] < shift[messages[0] - 1]
    assert shift[messages[10] :].max() < 1e-3


@pytest.mark.parametrize("sensor", ["adaptive, prediction", "model, white"])
def test_on_an_unstable_plant_a_rare_loss_breaks_the_budget_unless_there_is_a_heartbeat(sensor):
    plant, budget, _, feedback = PROBLEMS["unstable"]
    errors = []
    for heartbeat in (None, 20):
        options = SENSORS[sensor] | {"noise": "white", "max_interval": heartbeat}
        design = cs.design_max_delta(plant, budget, **options)
        scheme = plant, design.trigger, design.estimator
        errors.append(cs.simulate(*scheme, steps=200_000, seed=0, feedback=feedback, loss=0.01).rms)
    assert errors[1] < budget < errors[0] / 2

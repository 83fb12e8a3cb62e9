"""Each trigger and estimator against a plain version on the same noise."""

import numpy as np
import pytest
import reference
from filterpy.kalman import KalmanFilter
from plants import PAPER, TWO_SENSORS, chain, random_plant
from scipy.linalg import solve_discrete_lyapunov
from scipy.stats import truncnorm

import codesign as cs
from codesign.simulation.kernel.kalman import truncated_moments

PLANT = TWO_SENSORS.replace(R=[[4e-4, 1e-4], [1e-4, 1e-4]], dt=0.5)
P0, DELTAS, STEPS = 0.1 * np.eye(3), np.array([0.25, 0.15]), 400
U = np.sin(np.arange(STEPS) / 15)[:, None] * 0.1
OBSERVER = cs.GainScheduledObserver(0.2 * PLANT.C.T, 0.7 * PLANT.C.T)


def traced(trigger, estimator, plant=PLANT, **scenario):
    scenario = {"u": U, "P0": P0, **scenario}
    run = cs.simulate(plant, trigger, estimator, steps=STEPS, seed=3, traces=True, **scenario)
    return type(run.traces)(**{name: signal[0] for name, signal in vars(run.traces).items()})


@pytest.mark.parametrize("trigger", [cs.Periodic(), cs.SendOnDelta(0)])
def test_always_sending_is_filterpys_kalman_filter(trigger):
    run, peer = traced(trigger, cs.EventKalman()), KalmanFilter(3, 2, 1)
    peer.F, peer.B, peer.H, peer.Q, peer.R, peer.P = (
        PLANT.A,
        PLANT.Bu,
        PLANT.C,
        PLANT.Q,
        PLANT.R,
        P0,
    )
    for k in range(STEPS):
        peer.update(run.y[k])
        np.testing.assert_allclose(run.xhat[k], peer.x.ravel(), atol=1e-10)
        peer.predict(U[k, :, None])


@pytest.mark.parametrize(
    "options",
    [{}, {"strict": True}, {"max_interval": 5}, {"min_interval": 4, "max_interval": 9}],
    ids=str,
)
def test_send_on_delta_on_a_quantised_signal(options):
    v = np.random.default_rng(0).integers(-2, 3, (STEPS, 2)).cumsum(axis=0) / 4
    run = traced(cs.SendOnDelta([0.5, 1], **options), cs.EventKalman(), u=0, w=0, v=v, loss=0.3)
    for i, delta in enumerate((0.5, 1)):
        np.testing.assert_array_equal(
            run.sent[:, i], reference.send_on_delta(v[:, i], delta, **options)
        )
    assert (run.sent >= run.received).all()
    assert run.received.sum() / run.sent.sum() == pytest.approx(0.7, abs=0.12)


def test_periodic_sensors_keep_their_own_periods():
    run = traced(cs.Periodic([3, 7]), cs.EventKalman())
    np.testing.assert_array_equal(run.sent, np.arange(STEPS)[:, None] % [3, 7] == 0)


def uniform(k, i, state):
    return state["last"][i], DELTAS[i] ** 2 / 3


def with_timeouts(k, i, state):
    return state["last"][i], (((k - state["when"][i]) // 6 + 1) * DELTAS[i]) ** 2 / 3


def after_a_pause(k, i, state):
    return uniform(k, i, state) if k - state["when"][i] >= 3 else None


def trend(least_slope):
    def silence(k, i, state):
        if abs(state["slope"][i]) / PLANT.dt <= least_slope:
            return uniform(k, i, state)
        return state["last"][i] + np.sign(state["slope"][i]) * DELTAS[i] / 2, DELTAS[i] ** 2 / 12

    return silence


@pytest.mark.parametrize(
    ("options", "estimator", "silence"),
    [
        ({}, cs.IntermittentKalman(), lambda *_: None),
        ({}, cs.EventKalman(), uniform),
        ({"max_interval": 6}, cs.EventKalman(), with_timeouts),
        ({"min_interval": 3}, cs.EventKalman(), after_a_pause),
        (
            {"reference": "prediction"},
            cs.EventKalman(),
            lambda k, i, s: (s["prediction"][i], DELTAS[i] ** 2 / 3),
        ),
        ({}, cs.TrendKalman("uniform"), uniform),
        ({}, cs.TrendKalman("trend"), trend(0)),
        ({}, cs.TrendKalman("switched", epsilon=0.1), trend(0.1)),
    ],
)
@pytest.mark.parametrize("loss", [0, 0.3])
def test_kalman_filters_for_send_on_delta(options, estimator, silence, loss):
    run = traced(cs.SendOnDelta(DELTAS, **options), estimator, loss=loss)
    expected = reference.kalman(PLANT, run.y, U, run.received, P0, silence)
    np.testing.assert_allclose(run.xhat, expected, atol=1e-9)


# Sizes with loops of their own, that fill a vector or not, that call BLAS, and that change basis.
SIZES = [(1, 1), (2, 1), (3, 1), (4, 1), (3, 5), (9, 2), (15, 1), (16, 4), (31, 3), (70, 2)]
DEFECTIVE = [
    cs.Plant(A=0.8 * np.eye(n) + 0.1 * np.eye(n, k=k), C=np.eye(n)[-2:], Q=0.01, R=1e-4)
    for n, k in ((17, 1), (24, -1), (30, -2))
]
# Its modes are as ill-conditioned, but its Schur form is full and has complex pairs.
SKEWED = random_plant(0, 23, 2, 23)
SKEWED = SKEWED.replace(A=0.8 * np.triu(SKEWED.A, -1)[::-1, ::-1])


@pytest.mark.parametrize(
    "plant",
    [*(random_plant(n, n, m, 2) for n, m in SIZES), chain(20, [0, 19], [5]), *DEFECTIVE, SKEWED],
    ids=lambda plant: str(plant.C.shape),
)
def test_the_event_filter_at_every_size(plant):
    n, delta = plant.n_states, 0.2 * np.sqrt(plant.n_states)
    run = traced(cs.SendOnDelta(delta), cs.EventKalman(), plant, u=None, P0=0.1, loss=0.1)
    expected = reference.kalman(
        plant,
        run.y,
        run.u,
        run.received,
        0.1 * np.eye(n),
        lambda k, i, state: (state["last"][i], delta**2 / 3),
    )
    assert np.abs(expected).max() > 1e-4
    np.testing.assert_allclose(run.xhat, expected, atol=1e-9)


def test_the_event_filter_reads_an_adaptive_sensors_silence_as_its_allowance():
    run = traced(cs.AdaptiveTrigger(DELTAS, horizon=20), cs.EventKalman())
    expected = reference.kalman(
        PLANT, run.y, U, run.received, P0, lambda k, i, state: (state["last"][i], DELTAS[i] ** 2)
    )
    np.testing.assert_allclose(run.xhat, expected, atol=1e-9)


def test_a_kalman_filter_subtracts_the_feedthrough():
    D = np.array([[2.0], [-1.0]])
    run = traced(cs.Periodic(3), cs.EventKalman(), PLANT.replace(D=D))
    expected = reference.kalman(PLANT, run.y - U @ D.T, U, run.received, P0, lambda *_: None)
    assert np.std(run.y - run.x @ PLANT.C.T - U @ D.T) < 0.02
    np.testing.assert_allclose(run.xhat, expected, atol=1e-9)


def test_the_prediction_trigger_compares_with_the_estimators_forecast():
    run = traced(cs.SendOnDelta(DELTAS, reference="prediction"), cs.EventKalman())
    forecast = (run.xhat[:-1] @ PLANT.A.T + U[:-1] @ PLANT.Bu.T) @ PLANT.C.T
    np.testing.assert_array_equal(run.sent[1:], np.abs(run.y[1:] - forecast) >= DELTAS)


@pytest.mark.parametrize("name", ["zero", "prediction", "last", "scaled_last"])
def test_stochastic_triggers_and_their_mmse_filter(name):
    Y, state = np.array([30.0, 50.0]), solve_discrete_lyapunov(PLANT.A, PLANT.Q)
    output = PLANT.C @ state @ PLANT.C.T + PLANT.R
    means = np.zeros((STEPS, 2))

    def silence(k, i, memory):
        power = np.linalg.matrix_power(PLANT.A, int(k - memory["when"][i]))
        scaled = PLANT.C @ power @ state @ PLANT.C.T @ np.linalg.solve(output, memory["last"])
        means[k] = {"zero": 0, "scaled_last": scaled}.get(name, memory.get(name))
        return means[k, i], 1 / Y[i]

    run = traced(cs.StochasticTrigger(Y, name), cs.EventKalman(), u=0)
    expected = reference.kalman(PLANT, run.y, 0 * U, run.received, P0, silence)
    np.testing.assert_allclose(run.xhat, expected, atol=1e-9)
    silent = ~run.sent[:, 0]
    np.testing.assert_allclose(run.reference[silent], means[silent], atol=1e-9)
    chance = np.exp(-0.5 * (run.y - run.reference) ** 2 @ Y)
    assert abs(silent.sum() - chance.sum()) < 4 * np.sqrt(np.sum(chance * (1 - chance))) + 1


def test_the_scaling_table_comes_from_the_closed_loop():
    plant = cs.Plant(A=1, Bu=1, C=1, Q=0.8, R=1)
    variance = 0.8 / (1 - 0.6**2)
    expected = 0.6 ** np.arange(1, 6) * variance / (variance + 1)
    np.testing.assert_allclose(cs.scaling_table(plant, feedback=0.4, length=5).ravel(), expected)
    with pytest.raises(cs.InputError, match="stabilising feedback"):
        cs.scaling_table(plant)


def test_the_gain_scheduled_observer_at_an_operating_point():
    plant = PLANT.replace(u0=0.3, y0=[20, -4])
    run = traced(cs.SendOnDelta(DELTAS), OBSERVER, plant, loss=0.2)
    expected = reference.observer(plant, run.y, U, run.received, OBSERVER.L0, OBSERVER.L1)
    np.testing.assert_allclose(run.xhat, expected, atol=1e-10)


def test_the_truncated_filter():
    run = traced(cs.SendOnDelta(0.1), cs.TruncatedKalman(), PAPER, u=0, P0=np.eye(2))
    expected = reference.truncated_kalman(PAPER, run.y[:, 0], run.received[:, 0], np.eye(2), 0.1)
    np.testing.assert_allclose(run.xhat, expected, atol=1e-8)


def test_truncated_moments_far_into_the_tails():
    for low, high in [(-1, 2), (2.9, 3.3), (-0.1, 0.1), (-12, -9), (5, 5.5), (30, 31)]:
        assert truncated_moments(float(low), float(high)) == pytest.approx(
            truncnorm.stats(low, high), rel=1e-6
        )
    # Far out the density is exponential, and a thin band is uniform.
    assert truncated_moments(1e6, 2e6) == pytest.approx((1e6 + 1e-6, 1e-12), rel=1e-6, abs=0)
    assert truncated_moments(1.0, 1 + 2**-30)[1] == pytest.approx(2**-60 / 12, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("trigger", "estimator"),
    [
        (cs.SendOnDelta(DELTAS, max_interval=9), cs.EventKalman()),
        (cs.SendOnDelta(DELTAS, reference="prediction"), cs.TruncatedKalman()),
        (cs.SendOnDelta(DELTAS), cs.TrendKalman()),
        (cs.SendOnDelta(DELTAS), OBSERVER),
        (cs.AdaptiveTrigger(DELTAS, reference="prediction"), cs.EventKalman()),
        (cs.Periodic(4), cs.IntermittentKalman()),
        (cs.StochasticTrigger(30, "scaled_last"), cs.EventKalman()),
        (cs.StochasticTrigger(30, "prediction"), cs.EventKalman()),
    ],
)
def test_online_use_matches_the_batch(trigger, estimator):
    run = traced(trigger, estimator, loss=0.2)
    sensor = cs.OnlineSensor(PLANT, trigger, seed=3)
    receiver = cs.OnlineEstimator(PLANT, trigger, estimator, P0=P0)
    for k in range(STEPS):
        message = sensor.step(run.y[k], receiver.prediction)
        np.testing.assert_array_equal(~np.isnan(message), run.sent[k])
        arrived = [
            value if got else None for value, got in zip(message, run.received[k], strict=True)
        ]
        xhat = receiver.update(arrived if run.received[k].any() else None)
        np.testing.assert_allclose(xhat, run.xhat[k], atol=1e-12)
        receiver.predict(U[k])


@pytest.mark.parametrize(
    ("trigger", "estimator", "reason"),
    [
        (cs.StochasticTrigger(1), cs.TruncatedKalman(), "has no band"),
        (cs.Periodic(), cs.TrendKalman(), "has no band"),
        (cs.SendOnDelta(1, reference="prediction"), cs.TrendKalman(), "already allows"),
        (cs.SendOnDelta([1, 2, 3]), cs.EventKalman(), "delta has 3 values; expected 2"),
        (cs.ModelTrigger(1, OBSERVER.L1), cs.EventKalman(), "sends an estimate"),
        (cs.SendOnDelta(1), cs.ModelPredictor(), "expects an estimate"),
        (cs.AdaptiveTrigger(1), cs.TruncatedKalman(), "has no band"),
        (cs.SendOnDelta(1, reference="prediction", gain=OBSERVER.L0), OBSERVER, "the same one"),
        (cs.SendOnDelta(1), cs.EventKalman, "estimator must be"),
    ],
)
def test_senseless_pairings_are_refused(trigger, estimator, reason):
    with pytest.raises(cs.InputError, match=reason):
        cs.simulate(PLANT, trigger, estimator, steps=1)

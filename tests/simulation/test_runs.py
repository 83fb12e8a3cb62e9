"""Scenarios, statistics and the loop's own promises."""

import sys
import tracemalloc

import numpy as np
import pytest
import tqdm
from plants import PAPER, TWO_SENSORS

import codesign as cs

SCHEME = cs.SendOnDelta(0.2), cs.EventKalman()
FIRST_ORDER = cs.Plant(A=0.95, C=1, Q=0.8, R=1)
UNSTABLE = cs.Plant(A=1.05, Bu=1, C=1, w_rms=0.1, v_rms=0.01)


def test_the_plant_follows_its_scenario():
    plant, rng = TWO_SENSORS, np.random.default_rng(0)
    u, w, v = (rng.standard_normal((50, width)) for width in (1, 3, 2))
    K, x, jump = np.array([[0.3, 0, 0.1]]), np.array([1.0, 2, 3]), np.array([0, 5.0, 0])
    scenario = {
        "u": u,
        "w": w,
        "v": v,
        "w_mean": 0.2,
        "x0": x,
        "impulses": {20: jump},
        "feedback": K,
    }
    result = cs.simulate(
        plant, *SCHEME, steps=50, traces=True, weights=[1, 0, 2], burn_in=10, **scenario
    )
    run = result.traces
    for k in range(50):
        x = x + jump * (k == 20)
        np.testing.assert_allclose(run.y[0, k], plant.C @ x + v[k], atol=1e-10)
        x = plant.A @ x + plant.Bu @ (u[k] - K @ run.xhat[0, k]) + w[k] + 0.2
    squares = np.mean((run.x - run.xhat)[0, 10:] ** 2, axis=0)
    np.testing.assert_allclose(result.rms_per_state, np.sqrt(squares))
    assert result.rms == pytest.approx(np.sqrt(squares @ [1, 0, 4]))
    np.testing.assert_allclose(result.rates, run.sent[0, 10:].mean(axis=0))
    np.testing.assert_allclose(result.state_rms**2, np.mean(run.x[0, 10:] ** 2, axis=0))
    error = (run.x - run.xhat)[0, 10:]
    np.testing.assert_allclose(result.error_covariance, error.T @ error / 40)


def test_signals_given_as_functions():
    def uniform(rng, rows):
        return rng.uniform(-1, 1, (rows, 1))

    plant = cs.Plant(A=0, Bu=1, C=1, w_rms=0, v_rms=1)
    run = cs.simulate(
        plant, *SCHEME, steps=40_000, seed=0, u=lambda k: k % 7, v=uniform, traces=True
    )
    np.testing.assert_array_equal(run.traces.x[0, 1:, 0], np.arange(39_999) % 7)
    assert np.std(run.traces.y - run.traces.x) == pytest.approx(3**-0.5, rel=0.01)


@pytest.mark.parametrize(
    ("name", "priors"),
    [
        ("zero", (2.126, 1.615)),
        ("prediction", (1.701, 1.428)),
        ("last", (1.745, 1.444)),
        ("scaled_last", (1.719, 1.436)),
    ],
)
def test_mmse_filters_match_their_own_covariance_and_the_reference_values(name, priors):
    for rate, prior in zip((0.3, 0.5), priors, strict=True):
        trigger = cs.design_for_rate(FIRST_ORDER, rate, reference=name, seed=0)
        run = cs.simulate(FIRST_ORDER, trigger, cs.EventKalman(), steps=20_000, runs=16, seed=1)
        assert run.rms == pytest.approx(np.sqrt(run.mean_posterior.item()), abs=4 * run.rms_se)
        assert run.mean_prior.item() == pytest.approx(prior, rel=0.02)


def test_the_mmse_filter_is_consistent_with_a_singular_Y():
    trigger = cs.StochasticTrigger([[20, 20], [20, 20]], "scaled_last")
    run = cs.simulate(TWO_SENSORS, trigger, cs.EventKalman(), steps=20_000, runs=16, seed=1)
    gap = np.abs(run.rms_per_state - np.sqrt(np.diag(run.mean_posterior)))
    assert (gap < 4 * run.rms_per_state_se).all()


@pytest.mark.parametrize("estimator", [cs.EventKalman(), cs.TruncatedKalman()])
def test_covariances_stay_symmetric_and_positive_over_ten_million_steps(estimator):
    # With one step measured, the means are that step's own covariances.
    run = cs.simulate(PAPER, SCHEME[0], estimator, steps=10**7, burn_in=10**7 - 1, seed=0)
    for P in (run.mean_prior, run.mean_posterior):
        np.testing.assert_array_equal(P, P.T)
        assert 0 < np.linalg.eigvalsh(P)[0] < np.trace(P) < 1


def test_standard_errors_allow_for_autocorrelation():
    runs = [cs.simulate(PAPER, *SCHEME, steps=20_000, seed=seed) for seed in range(100)]
    for name in ("rms", "rate", "rates"):
        scatter = np.std([getattr(run, name) for run in runs])
        assert np.mean([getattr(run, f"{name}_se") for run in runs]) == pytest.approx(
            scatter, rel=0.25
        )


def test_a_seed_gives_one_result_on_any_number_of_threads():
    first, second, other = (
        cs.simulate(PAPER, *SCHEME, steps=30_000, runs=5, seed=seed, threads=threads, loss=0.1)
        for seed, threads in ((4, 1), (4, 3), (5, 3))
    )
    assert (first.rms, first.rate, first.rms_se) == (second.rms, second.rate, second.rms_se)
    assert first.rms != other.rms


@pytest.mark.parametrize(
    ("scheme", "scenario"),
    [
        (SCHEME, {}),
        (
            (cs.ModelTrigger(0.2, [1, 2]), cs.ModelPredictor()),
            {"u": np.sin, "delay": 5, "loss": 0.1, "burst": 3},
        ),
    ],
)
def test_memory_does_not_grow_with_steps(scheme, scenario):
    cs.simulate(PAPER, *scheme, steps=10)
    tracemalloc.start()
    cs.simulate(PAPER, *scheme, steps=3_000_000, seed=0, **scenario)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_shows_progress_up_to_the_last_step(is_terminal, monkeypatch, capsys):
    def at_once(bar=tqdm.tqdm, **options):
        return bar(**options | {"delay": 0, "mininterval": 0, "miniters": 1})

    monkeypatch.setattr(tqdm, "tqdm", at_once)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    cs.simulate(PAPER, *SCHEME, steps=2000, runs=3, burn_in=100)
    assert ("6.00k/6.00k" in capsys.readouterr().err) == is_terminal


def test_ctrl_c_stops_every_thread():
    calls = []

    def interrupt(steps):
        calls.append(steps[0])
        if len(calls) == 5:
            raise KeyboardInterrupt
        return 0 * steps

    with pytest.raises(KeyboardInterrupt):
        cs.simulate(PAPER, *SCHEME, steps=10**8, runs=4, threads=2, u=interrupt)
    assert len(calls) < 1000


@pytest.mark.parametrize("steps", [1000, 100_000])
def test_a_runaway_state_is_reported_and_feedback_cures_it(steps):
    with pytest.raises(cs.DivergenceError, match="feedback"):
        cs.simulate(UNSTABLE, *SCHEME, steps=steps, seed=0)
    assert cs.simulate(UNSTABLE, *SCHEME, steps=steps, seed=0, feedback=0.5).rms < 0.2


def test_an_unstable_observer_is_reported():
    with pytest.raises(cs.DivergenceError):
        cs.simulate(FIRST_ORDER, SCHEME[0], cs.GainScheduledObserver(5, 5), steps=500, seed=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"loss": 1.5}, "loss is a probability"),
        ({"u": np.ones(5)}, "u has 5 rows"),
        ({"feedback": [1, 2, 3]}, "feedback has shape"),
        ({"wmean": 1}, "Did you mean 'w_mean'"),
        ({"v": np.ma.masked_equal([0] * 9 + [1], 1)}, "v contains NaN or a missing"),
        ({"u": lambda k: np.ma.masked_equal(k, 3)}, "result of u contains NaN or a missing"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_scenarios_are_named(keywords, message):
    with pytest.raises(cs.InputError, match=message):
        cs.simulate(PAPER, *SCHEME, **{"steps": 10, **keywords})


@pytest.mark.parametrize(
    "signal",
    [{"u": lambda k: 1 if k < 9 else 2}, {"u": lambda k: np.ones(5)[k]}, {"w": lambda k: k}],
)
def test_a_signal_function_that_fails_is_told_what_it_must_take(signal):
    with pytest.raises(cs.InputError, match=f"given as {next(iter(signal))} failed.*must take"):
        cs.simulate(PAPER, *SCHEME, steps=2000, **signal)

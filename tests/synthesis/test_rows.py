import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS, random_plant
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov
from scipy.stats import norm

import codesign as cs
from codesign.errors import RowInfeasibleError
from codesign.numerics.peak_gains import peak_gains
from codesign.synthesis.allowances import checking_route
from codesign.synthesis.problem import Problem
from codesign.synthesis.riccati.one_row import row_weights
from codesign.synthesis.rows import allowances_for_gain, max_row_allowances, proves_rows, row_node
from codesign.synthesis.tolerances import (
    max_tolerance_allowances,
    proves_tolerances,
    tolerance_node,
)
from codesign.synthesis.traffic import Traffic

NOISES = ("any", "white")
STATES = Problem(PAPER, np.eye(2))
BOUNDS = np.array([0.3]), np.array([0.03])
HIDDEN = Problem(
    cs.Plant(A=block_diag(1.02, 1), C=[1, 0], w_rms=0.1, v_rms=0.01), np.array([[1.0, 0], [3, 0]])
)


def traffic(plant):
    return Traffic(*np.ones((3, plant.n_sensors)))


def error_system(problem, bound):
    """F, the inputs of w, the gain, and the deviations, without a hidden state."""
    plant, L, counted = (
        problem.plant,
        bound.estimator.L0,
        np.vstack((problem.W, problem.plant.C)).any(axis=0),
    )
    kept = np.eye(plant.n_states) - L @ plant.C
    deviations = np.where(L.any(axis=0), bound.allowances + problem.link_deviation, 0)
    F = (kept @ plant.A)[np.ix_(counted, counted)]
    return F, (kept @ plant.Bw)[counted], L[counted], problem.W[:, counted], deviations


def sweep(F, B, W):
    z = np.exp(1j * np.linspace(0, np.pi, 2000))[:, None, None]
    return np.abs(W @ np.linalg.solve(z * np.eye(len(F)) - F, B[None]))


def impulse_response(F, B, W, steps=3000):
    terms = []
    for _ in range(steps):
        terms.append(W @ B)
        B = F @ B
    return np.array(terms)


def white_rms(plant, F, Bw, L, W):
    noise = Bw @ plant.Q @ Bw.T + L @ plant.R @ L.T
    return np.sqrt(np.diag(W @ solve_discrete_lyapunov(F, noise) @ W.T))


def reachable_rms(problem, bound, noise):
    """Of each row, with sinusoids at its worst frequency for all but white noise."""
    plant, (F, Bw, L, W, deviations) = problem.plant, error_system(problem, bound)
    if noise == "white":
        worst = sweep(F, L * deviations, W).sum(axis=2).max(axis=0)
        return np.hypot(white_rms(plant, F, Bw, L, W), worst)
    inputs = np.hstack((Bw * plant.w_rms, L * (plant.v_rms + deviations)))
    return sweep(F, inputs, W).sum(axis=2).max(axis=0)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(
    ("problem", "limits"),
    [
        (Problem(PAPER, np.eye(2), link_deviation=0.02, worst_case_ratio=1.5), [0.1, 0.3]),
        (Problem(TWO_SENSORS, np.eye(3)[[0, 2]]), [0.1, 0.2]),
        (HIDDEN, [0.2, 0.3]),
    ],
)
def test_each_row_keeps_its_limit_and_one_uses_it(problem, limits, noise):
    limits = np.array(limits)
    bound = max_row_allowances(problem, limits, traffic(problem.plant), noise).bound
    rows, reached = bound.certificate.row_bounds, reachable_rms(problem, bound, noise)
    assert (reached <= rows).all() and (rows <= limits).all()
    assert (rows / limits).max() > 0.999 and (reached / limits).max() > 0.85
    assert proves_rows(problem, bound, noise)
    assert not proves_rows(problem, replace(bound, allowances=1.02 * bound.allowances), noise)
    assert not proves_rows(replace(problem, W=1.02 * problem.W), bound, noise)
    link = problem.link_deviation
    worst = replace(
        bound,
        allowances=problem.worst_case_ratio * (bound.allowances + link) - link,
        certificate=bound.worst_case_certificate,
    )
    assert proves_rows(problem, worst, noise)


@pytest.mark.parametrize("noise", NOISES)
def test_one_row_is_the_pooled_design_and_two_beat_it(noise):
    def pooled(W):
        return cs.design_max_delta(PAPER, 1, method="worst_case", weights=W, noise=noise).delta

    def by_rows(W):
        problem = Problem(PAPER, W)
        return max_row_allowances(problem, np.ones(len(W)), traffic(PAPER), noise).bound.allowances

    W = np.diag([10.0, 6])
    assert by_rows(W[:1]) == pytest.approx(pooled(W[:1]), rel=1e-3)
    assert by_rows(W) > 1.2 * pooled(W)


def test_the_node_under_white_noise_is_the_kalman_filter():
    plant, limits = TWO_SENSORS, np.array([0.1, 0.2, 0.3])
    prior = solve_discrete_are(plant.A.T, plant.C.T, plant.Q, plant.R)
    posterior = np.linalg.inv(np.linalg.inv(prior) + plant.C.T @ np.linalg.inv(plant.R) @ plant.C)
    problem = Problem(plant, np.eye(3))
    node = row_node(problem, limits, "white").bound
    gaps = node.certificate.largest_gap(limits)
    assert gaps == pytest.approx(np.sqrt(limits**2 - np.diag(posterior)))
    assert node.certificate.bound_with_gap(gaps) == pytest.approx(limits)
    assert proves_rows(problem, node, "white")


@pytest.mark.parametrize(
    "design",
    [
        lambda limits: max_row_allowances(STATES, limits, traffic(PAPER), "any"),
        lambda limits: max_row_allowances(STATES, limits, traffic(PAPER), "white"),
        lambda limits: max_tolerance_allowances(STATES, limits, 0.9, traffic(PAPER), None),
        lambda limits: tolerance_node(STATES, limits, BOUNDS),
    ],
)
def test_a_refusal_names_the_row_and_limits_that_can_be_had(design):
    with pytest.raises(RowInfeasibleError) as refusal:
        design(np.array([1, 1e-3]))
    error = pickle.loads(pickle.dumps(refusal.value))
    assert error.row == 1
    assert (design(1.01 * error.best).bound.certificate.row_bounds < 1.01 * error.best).all()


@pytest.mark.parametrize("plant", [PAPER, cs.Plant(A=0.5 * np.eye(2), C=[1, 1], w_rms=0, v_rms=1)])
def test_sensors_that_are_not_needed_can_be_kept(plant):
    problem, limits = Problem(plant, np.eye(2)), np.full(2, 50.0)
    for design in (
        lambda **keep: max_row_allowances(problem, limits, traffic(plant), "white", **keep),
        lambda **keep: max_tolerance_allowances(problem, limits, 0.9, traffic(plant), None, **keep),
    ):
        assert np.isinf(design().bound.allowances).all()
        kept = design(keep_sensors=True).bound
        assert 1 < kept.allowances < np.inf and plant.C @ kept.estimator.L0 > 1e-3
        assert kept.certificate.row_bounds.max() == pytest.approx(50, rel=1e-3)


@pytest.mark.parametrize("noise", NOISES)
def test_the_allowance_of_a_given_gain_on_a_random_walk(noise):
    """With a gain of 1 the error is v + δ, and white v is independent of what came before."""
    plant = cs.Plant(A=1, C=1, w_rms=1, v_rms=0.1 * (noise == "any"))
    problem = Problem(plant, np.eye(1), 0.5)
    bound = allowances_for_gain(problem, np.eye(1), traffic(plant), noise).bound
    assert bound.allowances == pytest.approx(0.5 - plant.v_rms, rel=1e-3)
    assert bound.estimator.L0 == 1 and bound.rms <= 0.5
    assert checking_route(problem, noise).proves(bound)


def test_a_huge_gain_still_gets_allowances():
    """The second state's error is 1e8 (w + δ)."""
    plant = cs.Plant(A=np.zeros((2, 2)), Bw=[1, 0], C=[1, 0], w_rms=1e-9, v_rms=0)
    problem, gain = Problem(plant, np.eye(2), 1.0), np.array([[1], [1e8]])
    bound = allowances_for_gain(problem, gain, traffic(plant), "any").bound
    assert bound.allowances == pytest.approx(1e-8 - 1e-9, rel=1e-3)


def test_peak_gains_bound_the_sums_closely():
    plant = random_plant(0, n=6, m=2, p=3, radius=0.98)
    units = 10.0 ** np.arange(-3, 3)
    F, B, W = plant.A * units[:, None] / units, plant.Bw * units[:, None], plant.C / units
    ratios = peak_gains(F, B, W) / np.abs(impulse_response(F, B, W)).sum(axis=0)
    assert ((ratios >= 1) & (ratios < 1 + 1e-8)).all()
    one = np.ones((1, 1))
    assert np.isinf(peak_gains(one, one, one))
    # Most of this sum is in the tail.
    assert 2**26 <= peak_gains(one * (2.0**-26 - 1), one, one) < 2**26 * (1 + 1e-6)


@pytest.mark.parametrize(
    ("problem", "share", "bounds", "expected"),
    [
        (STATES, 0.99, None, 0.1310),
        (STATES, 1, BOUNDS, 0.1241),
        (replace(STATES, link_deviation=0.05), 1, BOUNDS, 0.0741),
        (HIDDEN, 1, (np.full(2, 0.3), np.array([0.03])), 0.07),
        (Problem(TWO_SENSORS, np.eye(3)), 0.95, None, None),
    ],
)
def test_tolerances_against_plain_sums(problem, share, bounds, expected):
    plant, tolerances = problem.plant, np.full(len(problem.W), 0.3)
    bound = max_tolerance_allowances(problem, tolerances, share, traffic(plant), bounds).bound
    F, Bw, L, W, deviations = error_system(problem, bound)
    widths = np.abs(impulse_response(F, L * deviations, W)).sum(axis=(0, 2))
    if bounds is None:
        widths += norm.interval(share)[1] * white_rms(plant, F, Bw, L, W)
    else:
        inputs = np.hstack((Bw * bounds[0], L * bounds[1]))
        widths += np.abs(impulse_response(F, inputs, W)).sum(axis=(0, 2))
    rows = bound.certificate.row_bounds
    assert (widths <= rows).all() and (rows <= 0.3).all()
    assert widths.max() == pytest.approx(0.3, rel=1e-5)
    assert expected is None or bound.allowances == pytest.approx(expected, rel=1e-3)
    assert proves_tolerances(problem, bound, share, bounds)
    wider = replace(bound, allowances=1.001 * bound.allowances)
    assert not proves_tolerances(problem, wider, share, bounds)


def test_the_worst_bounded_signals_reach_the_tolerance_and_no_more():
    bound = max_tolerance_allowances(STATES, np.full(2, 0.3), 1, traffic(PAPER), BOUNDS).bound
    F, Bw, L, W, deviation = error_system(STATES, bound)
    x, estimate = np.zeros((2, 2))
    for w, v in np.sign(impulse_response(F, np.hstack((Bw, -L)), W, 200)[::-1, 1]):
        x, estimate = PAPER.A @ x + PAPER.Bw[:, 0] * 0.3 * w, PAPER.A @ estimate
        estimate = estimate + L @ (PAPER.C @ (x - estimate) + (0.03 + deviation) * v)
    assert 0.2999 < (x - estimate)[1] <= 0.3


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_of_one_row_cost_what_a_linear_cone_program_says(seed):
    rng = np.random.default_rng(seed)
    F, B, row = rng.normal(size=(4, 4)), rng.normal(size=(4, 3)), rng.normal(size=4)
    F *= 0.95 / np.abs(np.linalg.eigvals(F)).max()
    powers = rng.uniform(0.1, 2, 3)
    turns = np.exp(1j * np.linspace(0, np.pi, 1500))[:, None, None]
    gains = np.abs(row @ np.linalg.solve(turns * np.eye(4) - F, B)) ** 2
    B, gains = B / np.sqrt(gains.max(axis=0)), gains / gains.max(axis=0)
    inverse = cp.Variable(3, pos=True)
    least = cp.Problem(cp.Minimize(powers @ cp.inv_pos(inverse)), [gains @ inverse <= 1]).solve()
    gamma = row_weights(F, B, row, powers)
    assert (gains @ (1 / gamma)).max() <= 1
    assert powers @ gamma == pytest.approx(least, rel=1e-3)

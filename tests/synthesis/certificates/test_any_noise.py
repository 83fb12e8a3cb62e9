import numpy as np
import pytest
import reference
from plants import HARD_KINDS, PAPER, TWO_SENSORS, chain, hard_plant, random_plant

import codesign as cs
from codesign.synthesis import lmi
from codesign.synthesis.certificates import any_noise

ROUTES = {
    "riccati": {},
    "clarabel": {"solver": "CLARABEL"},
    "scs": {"solver": "SCS"},
    "line": {"search": "line"},
    "line-scs": {"search": "line", "solver": "SCS"},
}
each_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


@each_route
@pytest.mark.parametrize(
    ("method", "delta"), [("poly_quadratic", 0.13560), ("worst_case", 0.07829)]
)
def test_the_papers_plant(route, method, delta):
    design = cs.design_max_delta(PAPER, 0.2, method=method, **route)
    assert design.delta == pytest.approx(delta, rel=2e-4)
    assert design.rms_bound <= 0.2
    assert np.linalg.norm(design.L0) == pytest.approx(2.2565, rel=2e-3)
    assert design.route == route.get("search", "lmi" if route else "riccati")
    assert not design.notes


@pytest.mark.parametrize("seed", range(6))
def test_routes_agree_with_a_plain_transcription(seed):
    plant = random_plant(seed, n=2 + seed % 3, radius=(0.9, 1.05)[seed % 2])
    budget = reference.printed_bound(plant, 0.1)
    for search in ("riccati", "lmi", "line"):
        design = cs.design_max_delta(plant, budget, search=search)
        assert (design.route, design.delta) == (search, pytest.approx(0.1, rel=5e-3))
        assert cs.design_observer(plant, 0.1, search=search).rms_bound == pytest.approx(
            budget, rel=1e-3
        )


@pytest.mark.parametrize("kind", HARD_KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_riccati_matches_the_lmi_on_hard_plants(kind, seed):
    plant, W = hard_plant(kind, seed)
    budget = cs.design_observer(plant, 0.1, weights=W, search="lmi").rms_bound
    fast, slow = (cs.design_max_delta(plant, budget, weights=W, search=s) for s in ("auto", "lmi"))
    assert (fast.route, slow.route) == ("riccati", "lmi")
    assert fast.delta == pytest.approx(slow.delta, rel=5e-3)
    assert (
        reference.worst_sinusoid(fast, 3**-0.5)
        <= fast.rms_bound * (1 + 1e-6)
        <= budget * (1 + 1e-6)
    )


@pytest.mark.parametrize("seed", range(8))
def test_riccati_matches_the_lmi_with_a_disturbance_on_every_state(seed):
    rng = np.random.default_rng(seed)
    plant = random_plant(seed, 5, m=1 + seed % 3).replace(
        Bw=None, w_rms=10 ** rng.uniform(-2, -1, 5)
    )
    fast, slow = (cs.design_observer(plant, 0.1, search=search) for search in ("riccati", "lmi"))
    assert (fast.route, slow.route) == ("riccati", "lmi")
    assert fast.rms_bound == pytest.approx(slow.rms_bound, rel=1e-3)


@pytest.mark.parametrize("budget", [0.13, 0.15])
def test_riccati_follows_an_edge_set_by_one_frequency(budget):
    fast, slow = (cs.design_max_delta(TWO_SENSORS, budget, search=s) for s in ("riccati", "lmi"))
    assert fast.route == "riccati"
    np.testing.assert_allclose(fast.deltas, slow.deltas, rtol=5e-3)


@pytest.mark.parametrize("slack", [1.02, 1.5, 1e4])
@pytest.mark.parametrize(
    "plant",
    [
        chain(24, [20], slice(None)),
        chain(24, [3, 22], [5, 9]),
        chain(15, [14], [0, 7]),
        random_plant(0, 30),
        random_plant(1, 13, 3, 13),
    ],
)
@pytest.mark.parametrize("rows", [1, None])
def test_any_budget_above_the_least_is_spent_in_full(plant, slack, rows):
    W = np.eye(plant.n_states)[:rows]
    budget = slack * cs.design_observer(plant, 0, weights=W).rms_bound
    design = cs.design_max_delta(plant, budget, weights=W)
    assert design.route == "riccati"
    assert reference.worst_sinusoid(design, 3**-0.5) <= budget * (1 + 1e-6)
    wider = cs.design_observer(plant, 1.01 * design.deltas, weights=W)
    assert np.isinf(design.deltas).all() or wider.rms_bound > budget


@pytest.mark.parametrize("route", list(ROUTES.values())[:4], ids=list(ROUTES)[:4])
@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_units_do_not_matter(route, factor):
    sensor = PAPER.replace(C=factor * PAPER.C, v_rms=factor * 0.01)
    state = PAPER.replace(Bw=factor * PAPER.Bw, C=PAPER.C / factor)
    T = np.array([factor, 1])
    one_state = PAPER.replace(A=PAPER.A * T[:, None] / T, Bw=PAPER.Bw * T[:, None], C=PAPER.C / T)
    designs = [
        cs.design_max_delta(sensor, 0.2, **route),
        cs.design_max_delta(state, 0.2 * factor, **route),
        cs.design_max_delta(one_state, 0.2, weights=1 / T, **route),
    ]
    for design, unit in zip(designs, (factor, 1, 1), strict=True):
        assert design.delta / unit == pytest.approx(0.1356, rel=5e-3)
        assert not design.notes


@pytest.mark.parametrize("seed", [7, 8])
def test_L1_lowers_the_error_on_reception_and_keeps_9(seed):
    plant = random_plant(seed, n=2 + seed % 3, p=1 + seed % 2)
    design = cs.design_observer(plant, 0.3)
    P, n = design.certificate.P, plant.n_states
    supply = np.diag(np.r_[np.zeros(n), design.certificate.shares])
    supply[:n, :n] = P - np.eye(n)
    for alpha, L in enumerate((design.L0, design.L1)):
        kept = np.eye(n) - L @ plant.C
        M = np.hstack(
            (kept @ plant.A, kept @ plant.Bw * 0.1, -L * 0.02, -(1 - alpha) * L * 0.3 / 3**0.5)
        )
        assert np.linalg.eigvalsh(supply - M.T @ P @ M).min() > 0

    def on_reception(L1):
        observer = cs.GainScheduledObserver(design.L0, L1)
        run = cs.simulate(plant, design.trigger, observer, steps=50_000, seed=0, traces=True).traces
        return np.mean((run.x - run.xhat)[run.sent[..., 0]] ** 2)

    assert on_reception(design.L1) < 0.95 * on_reception(design.L0)


@each_route
def test_a_budget_too_tight_reports_the_best(route):
    with pytest.raises(cs.InfeasibleError, match="too tight") as caught:
        cs.design_max_delta(PAPER, 0.01, **route)
    # Noise and deviation add, and the transcription is inaccurate at Δ = 0 itself.
    best = reference.printed_bound(PAPER.replace(v_rms=0.005), 0.005 * 3**0.5)
    assert caught.value.best_rms == pytest.approx(best, rel=2e-3)
    assert cs.design_max_delta(PAPER, 1.01 * caught.value.best_rms, **route).delta > 0


@pytest.mark.parametrize("method", ["poly_quadratic", "mean_square", "kalman", "calibrated"])
def test_an_undetectable_mode_is_named(method):
    plant = cs.Plant(A=np.diag([0.5, 1.25]), C=[1, 0], w_rms=1, v_rms=1, states=["seen", "hidden"])
    with pytest.raises(cs.UndetectableError, match=r"eigenvalue 1\.25, in hidden") as caught:
        cs.design_max_delta(plant, 10, method=method)
    assert caught.value.mode == 1.25


@pytest.mark.parametrize(
    ("method", "bound"),
    [("poly_quadratic", 0.2), ("mean_square", 0.2), ("kalman", 0.1 / 0.75**0.5)],
)
def test_no_sensor_is_needed_for_a_loose_budget(method, bound):
    design = cs.design_max_delta(cs.Plant(A=0.5, C=1, w_rms=0.1, v_rms=0.01), 1, method=method)
    assert design.delta == np.inf
    assert design.rms_bound == pytest.approx(bound, rel=1e-3)
    assert "no sensor" in str(design)


@each_route
@pytest.mark.parametrize("a", [0.9, 1, -1, 1.5])
@pytest.mark.parametrize("v_rms", [0, 0.02])
def test_scalar_plants_have_a_closed_form(route, a, v_rms):
    # With the disturbance this large, the best gain is 1 and the error is v + δ.
    design = cs.design_max_delta(cs.Plant(A=a, C=1, w_rms=1, v_rms=v_rms), 0.2, **route)
    assert design.delta == pytest.approx(3**0.5 * (0.2 - v_rms), rel=5e-3)


def test_a_plant_with_no_noise_at_all():
    assert cs.design_max_delta(cs.Plant(A=0.5, C=1, w_rms=0, v_rms=0), 0.1).delta == np.inf
    assert 0 < cs.design_max_delta(cs.Plant(A=2, C=1, w_rms=0, v_rms=0), 0.1).delta < np.inf


def test_worst_case_rms_covers_the_worst_sinusoid_and_is_near_it():
    design = cs.design_max_delta(PAPER, 0.2)
    worst = reference.worst_sinusoid(design, 1)
    assert 0.304 < worst <= design.worst_case_rms < 1.02 * worst


def test_a_wrong_answer_from_the_solver_is_not_believed(monkeypatch):
    honest = lmi.largest_level

    def flattering(*arguments):
        found = honest(*arguments)
        return found._replace(gamma=found.gamma / 4)

    monkeypatch.setattr(lmi, "largest_level", flattering)
    design = cs.design_max_delta(PAPER, 0.2, solver="SCS")
    assert design.delta <= 0.1356
    assert reference.worst_sinusoid(design, 3**-0.5) <= 0.2


def test_a_failed_route_falls_back_and_says_so(monkeypatch):
    def fail(*_):
        raise cs.SolverError("failed")

    monkeypatch.setattr(any_noise, "central_path", fail)
    design = cs.design_max_delta(PAPER, 0.2)
    assert (design.route, design.delta) == ("lmi", pytest.approx(0.1356, rel=1e-3))
    assert "Riccati" in design.notes[0]
    monkeypatch.setattr(lmi, "solve", fail)
    with pytest.raises(cs.SolverError):
        cs.design_max_delta(PAPER, 0.2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rms_max": -1}, "rms_max must be one positive"),
        ({"rms_max": np.nan}, "rms_max contains NaN"),
        ({"method": "poly-quadratic"}, "Did you mean 'poly_quadratic'"),
        ({"solver": "OSQP"}, "unknown SDP solver"),
        ({"weights": [1, 2, 3]}, "weights has 3 values; expected 2"),
        ({"weights": [0, 0]}, "weights are all zero"),
        ({"weigths": [1, 1]}, "Did you mean 'weights'"),
        ({"mean_step": 0}, "mean_step must be positive"),
        ({"w_mean": 0.1}, "cannot allow for w_mean"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(cs.InputError, match=message):
        cs.design_max_delta(PAPER, **{"rms_max": 0.2, **keywords})


@pytest.mark.parametrize(
    ("n", "m", "keywords", "message"),
    [
        (31, 1, {"search": "line"}, "Riccati route will take it"),
        (61, 1, {"solver": "SCS"}, "Riccati route will take it"),
        (3, 7, {"method": "mean_square"}, "6 sensors.*poly_quadratic"),
        (501, 1, {}, "Reduce the model"),
    ],
)
def test_a_plant_too_large_for_a_route_is_refused(n, m, keywords, message):
    plant = cs.Plant(A=0.5 * np.eye(n), C=np.ones((m, n)), w_rms=1, v_rms=1)
    with pytest.raises(cs.InputError, match=message):
        cs.design_max_delta(plant, 1, **keywords)

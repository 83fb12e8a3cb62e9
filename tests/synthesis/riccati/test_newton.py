import numpy as np
import pytest
from plants import random_plant

import codesign as cs
from codesign.synthesis.balanced import balanced_system
from codesign.synthesis.problem import Problem
from codesign.synthesis.riccati import path_following
from codesign.synthesis.riccati.central_filter import BarrierDerivatives, central_filter


def test_the_barriers_derivatives_match_finite_differences():
    problem = Problem(random_plant(0, n=4, m=2, p=3), np.eye(4))
    system = balanced_system(problem, np.ones(2, dtype=bool), np.full(2, 0.1))
    gamma, direction = np.full(5, 30.0), np.random.default_rng(0).standard_normal(5)
    below, at, above = (
        central_filter(system, gamma * (1 + step * direction)) for step in (-1e-3, 0, 1e-3)
    )
    derivatives = BarrierDerivatives(at)
    slope = (above.barrier - below.barrier) / 2e-3
    curvature = (above.barrier - 2 * at.barrier + below.barrier) / 1e-6
    assert derivatives.gradient @ direction == pytest.approx(slope, rel=1e-4)
    assert direction @ derivatives.hessian @ direction == pytest.approx(curvature, rel=1e-3)
    np.testing.assert_allclose(
        derivatives.hessian_times(direction), derivatives.hessian @ direction, atol=1e-9
    )


@pytest.mark.parametrize(("seed", "radius"), [(0, 0.95), (1, 1.05)])
def test_steps_from_a_subspace_reach_the_same_optimum(monkeypatch, seed, radius):
    plant = random_plant(seed, n=30, m=2, p=30, radius=radius)
    from_subspace = cs.design_observer(plant, 1, search="riccati")
    monkeypatch.setattr(path_following, "FEW_CHANNELS", 100)
    exact = cs.design_observer(plant, 1, search="riccati")
    assert from_subspace.rms_bound == pytest.approx(exact.rms_bound, rel=2e-4)
    assert from_subspace.route == "riccati"

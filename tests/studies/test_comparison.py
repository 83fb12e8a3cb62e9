from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from plants import PAPER, random_plant

import codesign as cs

FIRST_ORDER = cs.Plant(A=0.95, C=1, Q=0.8, R=1)


def test_every_scheme_has_a_row():
    result = cs.compare(FIRST_ORDER, 1.5, seed=0, max_steps=10**6)
    rows = {outcome.scheme: outcome for outcome in result.outcomes}
    assert len(rows) == 18
    assert list(rows)[10] == "periodic"
    assert rows["model_white"].rate < rows["periodic"].rate
    assert [name for name, row in rows.items() if row.verdict in ("fails", "none")] == ["kalman"]
    assert rows["prediction"].rate < rows["calibrated"].rate < rows["poly_quadratic"].rate
    assert rows["stochastic_prediction"].rate < rows["stochastic_zero"].rate
    assert "return link" in rows["prediction"].needs
    assert all(name in str(result) for name in rows)


def test_periodic_sampling_on_the_papers_plant():
    (exact,) = cs.compare(PAPER, 0.2, schemes="periodic", seed=0).outcomes
    assert exact.rate == pytest.approx(0.0263, abs=1e-4)
    assert exact.rms_interval[0] < exact.rms_bound < exact.rms_interval[1]
    (lossy,) = cs.compare(
        PAPER, 0.2, schemes="periodic", seed=0, loss=0.3, max_steps=10**6
    ).outcomes
    assert lossy.rate > exact.rate
    assert lossy.rms <= 0.2


def test_a_scheme_with_no_design_says_why():
    walk = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01)
    result = cs.trade_off(walk, [0.001, 0.2], schemes=["poly_quadratic", "stochastic_zero"], seed=0)
    assert [outcome.verdict for outcome in result.outcomes] == ["none", "none", "holds", "none"]
    assert "too tight" in result.outcomes[0].note
    assert "stationary" in result.outcomes[3].note


@pytest.fixture(params=["threads", "dask"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
        return
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


def test_an_executor_gives_the_serial_results(executor):
    options = {"schemes": ["mean_square", "calibrated"], "seed": 0, "max_steps": 10**6}
    serial, parallel = (
        cs.trade_off(PAPER, [0.001, 0.1], executor=e, **options) for e in (None, executor)
    )
    assert str(serial) == str(parallel)
    np.testing.assert_array_equal(
        *([o.rms for o in result.outcomes] for result in (serial, parallel))
    )

    plants, budgets = [PAPER, PAPER, random_plant(0)], [0.2, 0.01, 0.3]
    serial, parallel = (cs.design_fleet(plants, budgets, executor=e) for e in (None, executor))
    assert parallel[0].delta == serial[0].delta == pytest.approx(0.1356, abs=1e-4)
    assert isinstance(parallel[1], cs.InfeasibleError)
    assert parallel[1].best_rms == serial[1].best_rms
    assert parallel[2].delta == serial[2].delta

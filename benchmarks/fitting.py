"""`tune` with a fitted model, on random plants whose truth is known. For docs/real_logs.md.

Each design is then run on a fresh, longer log, and its estimate compared with the true outputs.
"""

import argparse

import numpy as np
from scipy.linalg import block_diag

import codesign

SENSORS = ("deadband", "adaptive", "model")
ROWS, FRESH_ROWS = 3000, 20_000
MISSING = 0.05
BUDGET_IN_NOISES = 5  # times the norm of v_rms


def random_plant(rng):
    """One to four states, one or two outputs, and up to two inputs."""
    blocks = []
    for _ in range(rng.integers(1, 3)):
        radius, angle = 1 - 10 ** rng.uniform(-2.3, -0.7), rng.uniform(0.05, 0.5)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        blocks.append(radius * (turn if rng.random() < 0.4 else 1))
    A = block_diag(*blocks)
    n, m, inputs = len(A), rng.integers(1, 3), rng.integers(3)
    return codesign.Plant(
        A=A,
        Bu=0.1 * rng.normal(size=(n, inputs)) if inputs else None,
        C=rng.normal(size=(m, n)),
        w_rms=0.05,
        v_rms=0.05 * 10 ** rng.uniform(-0.5, 0.5, m),
        y0=20,
        dt=1,
    )


def recorded(plant, rows, rng):
    u = np.repeat(rng.normal(size=(rows // 50, plant.n_inputs)), 50, axis=0)
    scheme = codesign.Periodic(), codesign.IntermittentKalman()
    keywords = {"u": u} if plant.n_inputs else {}
    run = codesign.simulate(plant, *scheme, steps=rows, seed=rng, traces=True, **keywords).traces
    return codesign.Log(run.y[0], u), run.x[0] @ plant.C.T + plant.y0, run.xhat[0]


def trial(seed, options):
    """For each sensor: tune's verdict, the true error over the budget, and the fit's excess."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng)
    log, _, _ = recorded(plant, ROWS, rng)
    y = np.where(rng.random(log.y.shape) < MISSING, np.nan, log.y)
    fresh, truth, best = recorded(plant, FRESH_ROWS, rng)

    def error(model, xhat):
        return np.sqrt(np.sum((xhat @ model.C.T + model.y0 - truth) ** 2) / FRESH_ROWS)

    budget = BUDGET_IN_NOISES * np.linalg.norm(plant.v_rms)
    for sensor in SENSORS:
        try:
            result = codesign.tune(codesign.Log(y, log.u), budget, sensor=sensor, **options)
        except codesign.CodesignError as refusal:
            print(f"Plant {seed}, {sensor}: {refusal}")
            continue
        design = result.design
        replay = codesign.replay(design, fresh)
        yield (
            sensor,
            {
                "holds": result.held_out.holds,
                "used": error(design.plant, replay.xhat) / budget,
                "excess": error(design.plant, replay.full_rate_xhat) / error(plant, best),
                "beats": sum(replay.messages) <= sum(replay.clock_messages),
            },
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=30)
    parser.add_argument("--method", default="worst_case")
    parser.add_argument("--noise", default="any")
    options = vars(parser.parse_args())
    results = {sensor: [] for sensor in SENSORS}
    for seed in range(options.pop("plants")):
        for sensor, result in trial(seed, options):
            results[sensor].append(result)
    for sensor, rows in results.items():
        holds, used, excess, beats = (np.array([row[key] for row in rows]) for key in rows[0])
        print(
            f"{sensor}: {holds.sum()} of {len(rows)} passed, of which {np.sum(holds & (used > 1))} "
            f"were truly over budget; true error over budget {np.median(used):.2f} (median), "
            f"{used.max():.2f} (worst); {beats.sum()} sent no more than the clock; full-rate "
            f"error over the true model's {np.median(excess):.3f} (median), "
            f"{excess.max():.2f} (worst)"
        )

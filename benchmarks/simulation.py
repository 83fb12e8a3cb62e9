"""The simulator beside outside peers, and what losses do to each sensor.

    python benchmarks/simulation.py [step] [start] [memory] [losses]

Times are CPU time on one thread. Peers and the simulator take turns, and the median is printed.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial

import control
import numpy as np
from filterpy.kalman import KalmanFilter
from run import PAPER, table
from threadpoolctl import threadpool_limits

import codesign as cs

UNSTABLE = cs.Plant(A=[[1.02, 0.1], [0, 0.9]], Bu=[0, 1], C=[1, 0], w_rms=0.02, v_rms=0.01)
SCHEME = cs.SendOnDelta(0.2), cs.EventKalman()
ROUNDS, PEER_STEPS, WORK = 7, 3000, 3e7
FIRST_CALL = """
import time, codesign as cs
start = time.process_time()
for n in {sizes}:
    cs.simulate(cs.Plant(A=[[0.5 / n] * n] * n, C=[1] * n, w_rms=1, v_rms=1),
                cs.SendOnDelta(1), cs.EventKalman(), steps=10)
    print(time.process_time() - start)
    start = time.process_time()
"""


def random_plant(n, m=1, disturbances=1):
    rng = np.random.default_rng(n)
    A = rng.standard_normal((n, n))
    return cs.Plant(
        A=0.95 * A / np.abs(np.linalg.eigvals(A)).max(),
        Bw=rng.standard_normal((n, disturbances)) / np.sqrt(n * disturbances),
        C=rng.standard_normal((m, n)),
        w_rms=0.1,
        v_rms=0.01,
    )


def skewed_plant(n):
    """Its modes are too ill-conditioned to run the filter in, and its Schur form is full."""
    rng = np.random.default_rng(n)
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
    triangle = np.diag(np.linspace(0.5, 0.9, n)) + np.triu(rng.normal(0, 2 / n, (n, n)), 1)
    return random_plant(n).replace(A=turn @ triangle @ turn.T)


def seconds_per_step(work, steps):
    start = time.process_time()
    work(steps)
    return (time.process_time() - start) / steps


def filterpy_steps(plant, steps):
    peer = KalmanFilter(plant.n_states, plant.n_sensors)
    peer.F, peer.H, peer.Q, peer.R = plant.A, plant.C, plant.Bw @ plant.Q @ plant.Bw.T, plant.R
    for sample in np.zeros((steps, plant.n_sensors)):
        peer.predict()
        peer.update(sample)


def control_steps(plant, steps):
    system = control.ss(plant.A, plant.Bw, plant.C, 0, dt=1)
    w = np.random.default_rng(0).standard_normal((plant.Bw.shape[1], steps))
    control.forced_response(system, np.arange(steps), w)


def our_steps(plant, steps):
    cs.simulate(plant, *SCHEME, steps=steps, seed=0, threads=1)


def step():
    row = table(
        "Plant", "Our step (µs)", "filterpy (µs)", "Ratio", "Plant alone in python-control (µs)"
    )
    plants = {
        "Paper's, 2 states": PAPER,
        "10 states": random_plant(10),
        "30 states": random_plant(30),
        "30 states, 30 disturbances, 3 sensors": random_plant(30, 3, 30),
        "30 states, ill-conditioned modes": skewed_plant(30),
        "100 states": random_plant(100),
    }
    for name, plant in plants.items():
        our_steps(plant, 1)
        lengths = {
            our_steps: max(10 * PEER_STEPS, int(WORK / (plant.n_states + 2) ** 2)),
            filterpy_steps: PEER_STEPS,
            control_steps: 10 * PEER_STEPS,
        }
        rounds = [
            [seconds_per_step(partial(work, plant), steps) for work, steps in lengths.items()]
            for _ in range(ROUNDS)
        ]
        ours, filterpy, plain = 1e6 * np.median(rounds, axis=0)
        row(name, *(f"{x:.3g}" for x in (ours, filterpy, filterpy / ours, plain)))


def start():
    row = table("First `simulate`", "2 states (s)", "then 5 (s)", "then 30 (s)")
    command = [sys.executable, "-c", FIRST_CALL.format(sizes=(2, 5, 30))]
    with tempfile.TemporaryDirectory() as cache:
        for when in ("of an installation", "of a later process"):
            times = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            row(when, *(f"{float(seconds):.2g}" for seconds in times.split()))


def memory():
    row = table("Steps", "Peak of allocations (MB)")
    our_steps(PAPER, 1)
    for steps in (10**6, 10**7, 10**8):
        tracemalloc.start()
        our_steps(PAPER, steps)
        row(f"{steps:,}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.2f}")
        tracemalloc.stop()


def losses():
    """The RMS error of sensors that were designed for white noise and a perfect link."""
    adaptive, model = {"sensor": "adaptive"}, {"sensor": "model"}
    predicting = {**adaptive, "reference": "prediction"}
    sensors = {"Adaptive": adaptive, "Adaptive, prediction": predicting, "Model": model}
    loss_table(PAPER, 0.2, {"Deadband": {}, **sensors})
    sensors["Adaptive, prediction, `max_interval=20`"] = {**predicting, "max_interval": 20}
    sensors["Model, `max_interval=20`"] = {**model, "max_interval": 20}
    loss_table(UNSTABLE, 0.3, sensors, feedback=[1, 0.5])


def loss_table(plant, budget, sensors, **scenario):
    designs = {
        name: cs.design_max_delta(plant, budget, noise="white", **options)
        for name, options in sensors.items()
    }
    (clock,) = cs.compare(plant, budget, schemes=["periodic"], seed=0, **scenario).outcomes
    scenario |= {"steps": 400_000, "runs": 16, "seed": 0, "burn_in": 5000}
    row = table("Sensor", "Messages per step", "No loss", "1% lost", "10% lost")
    for name, scheme in {"Clock": clock, **designs}.items():
        runs = [
            cs.simulate(plant, scheme.trigger, scheme.estimator, loss=loss, **scenario)
            for loss in (0, 0.01, 0.1)
        ]
        errors = (f"{run.rms:.3g} ± {run.rms_se:.1g}" for run in runs)
        row(name, f"{runs[0].rate:.2%}", *errors)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (step, start, memory, losses)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()

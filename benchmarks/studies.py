"""Time comparison and calibration, and print what each found.

python benchmarks/studies.py [JOB ...] [--seeds N]

It uses only long-standing public names, so PYTHONPATH may point at another checkout.
"""

import argparse
import time
from functools import partial

import numpy as np

import codesign as cs

PAPER = cs.Plant(
    A=[[0.613, 0.233], [0.274, 0.835]],
    Bw=[[0.232], [0.398]],
    Bu=[[0.232], [0.398]],
    C=[[0.1207, 0.4426]],
    w_rms=0.1,
    v_rms=0.01,
)
# HE1 of COMPleib (Leibfritz 2004): an unstable helicopter.
HELICOPTER_INPUTS = [[0.4422, 0.1761], [3.5446, -7.5922], [-5.52, 4.49], [0, 0]]
HELICOPTER = cs.Plant.from_continuous(
    A=[
        [-0.0366, 0.0271, 0.0188, -0.4555],
        [0.0482, -1.01, 0.0024, -4.0208],
        [0.1002, 0.3681, -0.707, 1.42],
        [0, 0, 1, 0],
    ],
    Bu=HELICOPTER_INPUTS,
    Bw=HELICOPTER_INPUTS,
    C=[0, 1, 0, 0],
    dt=0.05,
    w_rms=1,
    v_rms=0.6155,
)
TWO_SENSORS = cs.Plant(
    A=[[0.9, 0.1, 0.0], [0.0, 0.8, 0.1], [0.05, 0.0, 0.85]],
    C=[[1.0, 0.0, 0.0], [0.0, 0.3, 1.0]],
    w_rms=[0.1, 0.02, 0.08],
    v_rms=[0.02, 0.01],
)
FOUR_SENSORS = cs.Plant(
    A=np.diag([0.99, 0.97, 0.95, 0.9]) + 0.03 * np.eye(4, k=1),
    C=np.eye(4) + 0.3 * np.eye(4, k=-1),
    w_rms=[0.05, 0.1, 0.02, 0.08],
    v_rms=0.01,
)


def compare(seed):
    return f"{len(cs.compare(PAPER, 0.2, seed=seed).outcomes)} schemes"


def calibrate(plant, budget, seed):
    design = cs.design_max_delta(plant, budget, method="calibrated", seed=seed)
    deltas, evidence = ", ".join(f"{delta:.5g}" for delta in design.deltas), design.calibration
    return f"Delta {deltas}; RMS {evidence.rms:.5g} of {budget}; rate {100 * evidence.rate:.4g}%"


JOBS = {
    "compare": compare,
    "paper": partial(calibrate, PAPER, 0.2),
    "slow_paper": partial(calibrate, PAPER, 1.0),
    "slow_helicopter": partial(calibrate, HELICOPTER, 94.1),
    "two_sensors": partial(calibrate, TWO_SENSORS, 0.2),
    "four_sensors": partial(calibrate, FOUR_SENSORS, 0.25),
}


def load_compiled_code():
    for plant in (PAPER, HELICOPTER):
        cs.simulate(plant, cs.SendOnDelta(1), cs.EventKalman(), steps=10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"from {', '.join(JOBS)}")
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to run each job on")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown job {unknown.pop()!r}")
    load_compiled_code()
    print("| Job | Seed | CPU time | Result |\n|---|---|---|---|")
    for name in options.jobs or JOBS:
        for seed in range(options.seeds):
            start = time.process_time()
            found = JOBS[name](seed)
            print(
                f"| {name} | {seed} | {time.process_time() - start:.3g} s | {found} |", flush=True
            )

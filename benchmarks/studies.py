"""Time comparison and calibration, and print what each found.

python benchmarks/studies.py [JOB ...] [--seeds N] [--confidence]

With --confidence it counts the calibrations whose promise a far longer simulation contradicts.
"""

import argparse
import time
from functools import partial

import numpy as np
from run import PAPER

import codesign as cs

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


def validate(seed):
    return cs.validate(cs.design_max_delta(PAPER, 0.2), seed=seed).verdict


def choose(seed):
    return cs.choose_sensor(PAPER, 0.2, seed=seed).best().scheme


CALIBRATIONS = {
    "paper": (PAPER, 0.2),
    "slow_paper": (PAPER, 1.0),
    "slow_helicopter": (HELICOPTER, 94.1),
    "two_sensors": (TWO_SENSORS, 0.2),
    "four_sensors": (FOUR_SENSORS, 0.25),
}
JOBS = {
    "validate": validate,
    "choose": choose,
    "compare": compare,
    **{name: partial(calibrate, *problem) for name, problem in CALIBRATIONS.items()},
}
# A design of several sensors is checked on this many times the steps that confirmed it.
CHECK_FACTOR = 10


def true_errors(designs):
    """From fresh runs. With one sensor, a line through all of them stands for each."""
    is_single = designs[0].plant.n_sensors == 1
    errors = []
    for index, design in enumerate(designs):
        evidence = design.calibration
        steps = evidence.steps * (1 if is_single else CHECK_FACTOR)
        burn_in = max(steps // 50, 2 * evidence.start_up_steps)
        run = cs.simulate(
            design.plant,
            design.trigger,
            design.estimator,
            steps=burn_in + steps,
            burn_in=burn_in,
            seed=10**6 + index,
            feedback=evidence.scenario.feedback,
        )
        errors.append(run.rms)
    deltas = [design.deltas[0] for design in designs]
    return np.polyval(np.polyfit(deltas, errors, 1), deltas) if is_single else np.array(errors)


def print_confidence(names, seeds):
    print("| Job | Seeds | Over its bound | Over the budget | Mean RMS / budget | Mean rate |")
    print("|---|---|---|---|---|---|")
    for name in names:
        plant, budget = CALIBRATIONS[name]
        design = partial(cs.design_max_delta, plant, budget, method="calibrated")
        designs = [design(seed=seed) for seed in range(seeds)]
        true, bounds = true_errors(designs), [design.rms_bound for design in designs]
        rate = np.mean([design.calibration.rate for design in designs])
        counts = f"{np.sum(true > bounds)} | {np.sum(true > budget)}"
        print(
            f"| {name} | {seeds} | {counts} | {true.mean() / budget:.4f} | {rate:.4%} |", flush=True
        )


def print_times(names, seeds):
    print("| Job | Seed | CPU time | Result |\n|---|---|---|---|")
    for name in names:
        for seed in range(seeds):
            start = time.process_time()
            found = JOBS[name](seed)
            seconds = time.process_time() - start
            print(f"| {name} | {seed} | {seconds:.3g} s | {found} |", flush=True)


def load_compiled_code():
    for plant in (PAPER, HELICOPTER):
        cs.simulate(plant, cs.SendOnDelta(1), cs.EventKalman(), steps=10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"from {', '.join(JOBS)}")
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to run each job on")
    parser.add_argument("--confidence", action="store_true", help="check calibration's promise")
    options = parser.parse_args()
    known, report = (CALIBRATIONS, print_confidence) if options.confidence else (JOBS, print_times)
    if unknown := set(options.jobs) - set(known):
        parser.error(f"unknown job {unknown.pop()!r}; expected one of {', '.join(known)}")
    if options.confidence and options.seeds < 10:
        parser.error("--confidence needs --seeds of 10 or more")
    load_compiled_code()
    report(options.jobs or known, options.seeds)

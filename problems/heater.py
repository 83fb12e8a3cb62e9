"""Fit a heater board to one log, design its sensor, and replay others beside the clock.

    python problems/heater.py STEP_TEST.csv TEST.csv... [--out problems/heater.toml]

The logs need the columns Time (s), Q1 (heater power, %) and T1 (°C), one row a second.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import codesign

RMS_MAX = 1.5  # °C, for the heater and its sensor together
GUESS = (150, 20, 0.7)  # the two time constants in seconds, and the gain in °C per %
SCHEMES = {
    "Deadband": {},
    "Adaptive": {"sensor": "adaptive"},
    "Adaptive, prediction": {"sensor": "adaptive", "reference": "prediction"},
    "Model": {"sensor": "model"},
}
PROBLEM = """\
# Heater 1 of a Temperature Control Lab board, as fitted by heater.py to a step test from
# dowlinglab/pyomo-doe (BSD-3-Clause). The states are degrees above the room's temperature, y0.
rms_max = {rms_max}

[plant]
continuous = true
dt = 1.0
A = {A}
Bu = {Bu}
Bw = [[1.0], [0.0]]
C = [[0.0, 1.0]]
w_rms = {w_rms:.4g}
v_rms = {v_rms:.4g}
y0 = {y0}
inputs = ["Q1"]
outputs = ["T1"]
states = ["heater", "sensor"]
units = {{ Q1 = "%", T1 = "degC", heater = "degC", sensor = "degC" }}
"""


def dynamics(heater_time, sensor_time, gain):
    """A heater that cools to the room, and a sensor that lags it."""
    return {
        "A": [[-1 / heater_time, 0.0], [1 / sensor_time, -1 / sensor_time]],
        "Bu": [[gain / heater_time], [0.0]],
    }


def board(parameters, room):
    return codesign.Plant.from_continuous(
        **dynamics(*parameters),
        Bw=[1, 0],
        C=[0, 1],
        dt=1,
        w_rms=0,
        v_rms=0,
        y0=room,
        inputs=["Q1"],
        outputs=["T1"],
    )


def misfit(parameters, log):
    """The noise-free response less the measurement."""
    plant, off = board(parameters, log.y[0]), codesign.GainScheduledObserver([0, 0], [0, 0])
    run = codesign.simulate(plant, codesign.Periodic(), off, steps=len(log.y), u=log.u, traces=True)
    return np.nan_to_num(run.traces.y[0] - log.y).ravel()


def print_beside_the_clock(designs, paths):
    """One row for each log, and one column for each of the `SCHEMES`."""
    print("Messages / those of a clock that gets as near, and the distance in degC\n")
    print("| Run | Noise ratio |", " | ".join(SCHEMES), "|\n" + "|---" * (2 + len(SCHEMES)) + "|")
    totals = np.zeros((len(designs), 2), dtype=int)
    for path in paths:
        replays = [codesign.replay(design, path) for design in designs]
        counts = [(*replay.messages, *replay.clock_messages) for replay in replays]
        totals += counts
        cells = [
            f"{sent} / {clock}, {replay.distance:.2f}"
            for (sent, clock), replay in zip(counts, replays, strict=True)
        ]
        print(f"| `{Path(path).stem}` | {replays[0].noise_ratio[0]:.2f} |", " | ".join(cells), "|")
    print("| All | |", " | ".join(f"{sent} / {clock}" for sent, clock in totals), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fit", help="the log to fit, which must start at rest")
    parser.add_argument("replay", nargs="+", help="the logs to replay")
    parser.add_argument("--out", default="heater.toml", help="the problem file to write")
    options = parser.parse_args()

    log = codesign.read_log(options.fit, board(GUESS, 0))
    fit = least_squares(misfit, GUESS, bounds=(1e-3, np.inf), x_scale=GUESS, args=(log,))
    print("Heater {:.1f} s, sensor {:.1f} s, gain {:.3f} degC per %".format(*fit.x))
    print(f"The fitted response is within {np.sqrt(np.mean(fit.fun**2)):.3f} degC RMS\n")
    plant = codesign.estimate_noise(board(fit.x, log.y[0]), log)

    matrices = {name: np.round(value, 7).tolist() for name, value in dynamics(*fit.x).items()}
    levels = {"w_rms": plant.w_rms.item(), "v_rms": plant.v_rms.item(), "y0": plant.y0.item()}
    Path(options.out).write_text(PROBLEM.format(rms_max=RMS_MAX, **matrices, **levels), "utf-8")

    problem = codesign.load_problem(options.out)
    print(problem.design(), end="\n\n")
    print_beside_the_clock(
        [problem.design(**scheme) for scheme in SCHEMES.values()], options.replay
    )


if __name__ == "__main__":
    try:
        main()
    except codesign.CodesignError as error:
        raise SystemExit(f"heater.py: {error}") from None

"""Each budget and link on the paper's plant, beside the clock. Prints tables of docs/clock.md.

    python benchmarks/budgets.py [COUNTERS.csv ...]

Each file holds the frame counters that arrived on a real link, under a heading.
"""

import sys
from pathlib import Path

import numpy as np
from run import PAPER, table
from simulation import UNSTABLE

import codesign as cs

SENSORS = ("deadband", "adaptive", "model")
BUDGET = 0.2
BUDGETS = {
    "`Rms([0.12, 0.16])`": (PAPER, cs.Rms([0.12, 0.16]), "white"),
    "`Within(0.3, 0.99)`": (PAPER, cs.Within(0.3, 0.99), "white"),
    "`Within(0.3)`": (PAPER.replace(w_max=0.3, v_max=0.03), cs.Within(0.3), "any"),
    "`ControlCost(1.5, R=0.1)`": (UNSTABLE, cs.ControlCost(1.5, R=0.1), "white"),
}
LINKS = {
    "Perfect": cs.Link(),
    "10% lost": cs.Link(loss=0.1),
    "30% lost": cs.Link(loss=0.3),
    "30% lost, in runs of 3": cs.Link(loss=0.3, burst=3),
    "Delay of 5": cs.Link(delay=5),
    "Delay of 5, 10% lost": cs.Link(delay=5, loss=0.1),
}
# Long runs of losses are rare, and give the error a heavy tail.
LONG_RUNS = {"steps": 2_000_000, "runs": 16, "burn_in": 10_000, "seed": 0}


def rate(report):
    return f"{report.rate:.2%}" + ("" if report.verdict == "holds" else f" ({report.verdict})")


def budgets():
    row = table("Budget", "Clock", *(sensor.capitalize() for sensor in SENSORS))
    for name, (plant, budget, noise) in BUDGETS.items():
        designs = [cs.design_max_delta(plant, budget, sensor=each, noise=noise) for each in SENSORS]
        reports = [cs.validate(design, seed=0, stress=False) for design in designs]
        row(name, f"{reports[0].clock_rate:.2%}", *map(rate, reports))


def links(records):
    row = table("Link", "Clock", "Adaptive", "Model", "Its RMS", "Standard error", "RMS if ignored")
    naive = cs.design_max_delta(PAPER, BUDGET, sensor="model", noise="white")
    for name, link in (LINKS | records).items():
        try:
            designs = [
                cs.design_max_delta(PAPER, BUDGET, sensor=each, noise="white", link=link)
                for each in SENSORS[1:]
            ]
        except cs.InfeasibleError as error:
            row(name, error)
            continue
        clock = cs.validate(designs[-1], seed=0, stress=False).clock_rate
        adaptive, model = (cs.simulate(design, **LONG_RUNS) for design in designs)
        assert adaptive.rms < BUDGET + 3 * adaptive.rms_se
        ignored = cs.simulate(naive, link=link, **LONG_RUNS)
        rates = (f"{each:.2%}" for each in (clock, adaptive.rate, model.rate))
        row(name, *rates, f"{model.rms:.4f}", f"{model.rms_se:.4f}", f"{ignored.rms:.2f}")


if __name__ == "__main__":
    budgets()
    counters = {Path(name).stem: np.loadtxt(name, skiprows=1) for name in sys.argv[1:]}
    links({name: cs.Link.from_counters(each) for name, each in counters.items()})

"""Every certified scheme beside the clock, on each plant of a folder, whether it wins or loses.

python benchmarks/clock.py FOLDER [--loss P] [--figure FILE] [--skip PATTERN]

Each .npz file in FOLDER holds the keywords of `Plant`. Budgets are multiples of the error of the
Kalman filter that sees every sample, and whose every estimate is sent over the link.
"""

import argparse
import json
import math
import re
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

import codesign as cs
from codesign.model.budgets import make_goal
from codesign.model.statistics import full_rate_kalman
from codesign.synthesis.baselines.clock import longest_period

FACTORS = (2, 5)
# A budget that a clock meets with a longer period than this is taken to need no sensor.
NO_SENSOR_PERIOD = 10**6
LABELS = {
    "worst_case": "deadband, worst case",
    "poly_quadratic": "deadband (default)",
    "white": "deadband, white",
    "adaptive": "adaptive",
    "adaptive_white": "adaptive, white",
    "adaptive_prediction": "adaptive, prediction",
    "adaptive_white_prediction": "adaptive, white, prediction",
    "model": "model",
    "model_white": "model, white",
}
# No certificate covers a deadband on a lossy link, or a prediction.
LOSSY_LABELS = {
    "calibrated": "deadband, calibrated",
    **{name: LABELS[name] for name in ("adaptive", "adaptive_white", "model", "model_white")},
}
BLUE, ORANGE = "#0072B2", "#D55E00"
ONE, SEVERAL = "one sensor", "several sensors"


def measure(plant, budget, scheme, **options):
    (outcome,) = cs.compare(plant, budget, schemes=scheme, seed=0, **options).outcomes
    return {
        "verdict": outcome.verdict,
        "rate": outcome.rate,
        "numbers": outcome.numbers_per_step,
        "usage": outcome.rms / budget,
        "sensitive": outcome.is_sensitive_to_rounding,
    }


def least_error(plant, loss):
    """A lost estimate leaves the one before, run forward: P = (1 − q) P₀ + q (A P Aᵀ + H)."""
    fresh = (1 - loss) * full_rate_kalman(plant).posterior + loss * plant.Bw @ plant.Q @ plant.Bw.T
    return math.sqrt(np.trace(solve_discrete_lyapunov(math.sqrt(loss) * plant.A, fresh)))


def run_case(path, factor, labels, done, options):
    """Each scheme's figures, or None if no sensor is needed. `done` holds those known already."""
    plant = cs.Plant(**np.load(path))
    budget = factor * least_error(plant, options.loss)
    if (
        longest_period(plant, make_goal(budget, plant, np.eye(plant.n_states))).period
        > NO_SENSOR_PERIOD
    ):
        return None
    case = {"sensors": plant.n_sensors}
    link = cs.Link(loss=options.loss)
    for scheme in ("periodic", *labels):
        key = f"{path.stem} {factor} {scheme} {link} {options.max_steps}"
        if options.skip and re.fullmatch(options.skip, f"{path.stem}:{scheme}"):
            case[scheme] = {"verdict": "not run"}
            continue
        if key not in done:
            done[key] = measure(plant, budget, scheme, link=link, max_steps=options.max_steps)
            if options.keep:
                options.keep.write_text(json.dumps(done))
        case[scheme] = done[key]
    return case


def cell(figures):
    if figures["verdict"] in ("none", "not run"):
        return figures["verdict"].replace("none", "no design")
    text = f"{100 * figures['rate']:.3g}" + "*" * figures["sensitive"]
    return text if figures["verdict"] == "holds" else f"{text} ({figures['verdict']})"


def ratios(cases, scheme, field="rate"):
    """To the clock's, in the cases in which the scheme was shown to keep its budget."""
    kept = [case for case in cases if case[scheme]["verdict"] == "holds"]
    return np.array([case[scheme][field] / case["periodic"][field] for case in kept])


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_summary(cases, labels, kind):
    print(f"\n{len(cases)} cases with {kind}. Ratios are to the clock's.\n")
    print_header(
        *(
            "Scheme",
            "Fewer messages",
            "As many or more",
            "No design",
            "Unclear",
            "Fails",
            "Not run",
        ),
        *("Median messages", "Median numbers", "RMS / budget"),
    )
    for scheme, label in labels.items():
        messages, numbers = ratios(cases, scheme), ratios(cases, scheme, "numbers")
        verdicts = [case[scheme]["verdict"] for case in cases]
        usage = [case[scheme]["usage"] for case in cases if case[scheme]["verdict"] == "holds"]
        print_row(
            label,
            np.sum(messages < 1),
            np.sum(messages >= 1),
            *map(verdicts.count, ("none", "unclear", "fails", "not run")),
            *(f"{np.median(values):.2f}" if len(values) else "" for values in (messages, numbers)),
            f"{min(usage):.3f} to {max(usage):.3f}" if usage else "",
        )


def draw(cases, labels, path):
    from matplotlib import pyplot

    ax = pyplot.subplots(figsize=(8.4, 4.6), layout="constrained")[1]
    groups = {
        ONE: ([case for case in cases if case["sensors"] == 1], BLUE, "o", -0.16),
        SEVERAL: ([case for case in cases if case["sensors"] > 1], ORANGE, "D", 0.16),
    }
    for row, scheme in enumerate(labels):
        for label, (group, colour, marker, shift) in groups.items():
            values = ratios(group, scheme)
            style = {"color": colour, "ms": 4.5, "alpha": 0.65, "mew": 0}
            heights = np.full(len(values), row + shift)
            ax.plot(values, heights, marker, label=None if row else label, **style)
        tried = sum(case[scheme]["verdict"] != "not run" for case in cases)
        wins = f"{np.sum(ratios(cases, scheme) < 1)} of {tried}"
        ax.text(1.02, row, wins, transform=ax.get_yaxis_transform(), va="center")
    ax.text(1.02, 1.02, "Beats\nthe clock", transform=ax.transAxes, va="bottom")
    ax.axvline(1, color="black", lw=1, label="the clock")
    ax.set(xscale="log", xlabel="Messages, as a multiple of the clock's for the same error budget")
    ax.set_yticks(range(len(labels)), labels.values())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.grid(alpha=0.25)
    ax.legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    pyplot.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds a .npz file for each plant")
    parser.add_argument("--loss", type=float, default=0, help="the chance of losing a message")
    parser.add_argument("--max-steps", type=int, help="the limit on each simulation")
    parser.add_argument("--figure", type=Path, help="draw the result in this file")
    parser.add_argument("--keep", type=Path, help="a JSON file of the cases done, to resume from")
    parser.add_argument("--skip", help="a regular expression for the PLANT:SCHEME to leave out")
    options = parser.parse_args()
    if not (paths := sorted(options.folder.glob("*.npz"))):
        parser.error(f"{options.folder} holds no .npz file")
    done = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    cases, labels = [], LOSSY_LABELS if options.loss else LABELS
    print("Messages per sensor per step, in percent. * marks a design sensitive to rounding.\n")
    print_header("Plant", "Budget", "clock", *labels.values())
    for path in paths:
        for factor in FACTORS:
            if (case := run_case(path, factor, labels, done, options)) is None:
                print_row(path.stem, factor, "needs no sensor")
                continue
            cases.append(case)
            print_row(path.stem, factor, *(cell(case[name]) for name in ("periodic", *labels)))
    contested = [case for case in cases if case["periodic"].get("rate", 0) > 0]
    print_summary([case for case in contested if case["sensors"] == 1], labels, ONE)
    print_summary([case for case in contested if case["sensors"] > 1], labels, SEVERAL)
    if options.figure:
        draw(contested, labels, options.figure)


if __name__ == "__main__":
    main()

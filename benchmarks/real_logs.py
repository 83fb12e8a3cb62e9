"""`sod-codesign tune` on public logs, beside the clock. Prints the figures in docs/tune.md.

    python benchmarks/real_logs.py FOLDER [further flags of tune, such as --noise white]

FOLDER holds tclab/ and exports/, whose sources that page lists.
"""

import argparse
import contextlib
import io
import itertools
import json
import tempfile
from pathlib import Path

import numpy as np

import codesign
from codesign.cli import main

SENSORS = ("deadband", "adaptive", "model")
HEATER, HEATER_BUDGET = ["--outputs", "T1", "--inputs", "Q1"], 0.5
# File, signals and budget. The budgets are round figures that a user of each might ask for.
EXPORTS = [
    (
        "two_heaters.txt",
        ["--outputs", "Temperature 1", "Temperature 2", "--inputs", "Heater 1", "Heater 2"],
        0.5,
    ),
    ("heater_no_header.csv", ["--outputs", "2", "--inputs", "1"], 0.5),
    ("hobomobile.csv", ["--outputs", "Temp"], 0.5),
    ("hobomobile.csv", ["--outputs", "RH"], 2),
    ("hoboware.csv", ["--outputs", "Temp"], 0.5),
    ("hoboware.csv", ["--outputs", "RH"], 2),
    ("chronograf.csv", ["--outputs", "kWh.first_value"], 3),
    ("grafana.csv", ["--outputs", "kWh.first"], 3),
    ("home_assistant.csv", ["--outputs", "sensor.electricity_meter_feed_in_tariff_1"], 3),
    ("labview_with_comments.lvm", ["--outputs", "Temperatura"], 0.5),
    ("labview_multi_time_column.lvm", ["--outputs", "Voltage"], 0.01),
]


def tune(path, flags):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        main(["tune", str(path), *map(str, flags), "--json"])
    return json.loads(printed.getvalue())


def counts(held_out, sensor):
    """The design's messages and the clock's. On one node, either sends one for all outputs."""
    total = max if sensor == "model" else sum
    return total(held_out["messages"]), total(held_out["clock_messages"])


def cell(result, sensor):
    """Messages against the clock's, and the error, in bold if it is over the budget."""
    if "error" in result:
        return f"refused: {result['error']}"
    held_out = result["held_out"]
    error = f"{held_out['error']:.2f}" if held_out["holds"] else f"**{held_out['error']:.2f}**"
    return "{} / {}, {}".format(*counts(held_out, sensor), error)


def print_held_out(logs, more):
    header = ["Log", "Output", "Budget", "Model", "Rows", *map(str.title, SENSORS)]
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    tuned = {sensor: [] for sensor in SENSORS}
    for path, signals, budget in logs:
        cells, fit = [], ["", ""]
        for sensor in SENSORS:
            result = tune(path, [*signals, "--rms-max", budget, "--sensor", sensor, *more])
            cells.append(cell(result, sensor))
            if "error" not in result:
                tuned[sensor].append(result["held_out"])
                fit = result["model"]["order"], result["held_out"]["samples"]
        row = f"`{path.name}`", signals[1], budget, *fit, *cells
        print("|", " | ".join(map(str, row)), "|", flush=True)
    for sensor, results in tuned.items():
        pairs = [counts(held_out, sensor) for held_out in results]
        print(
            f"{sensor}: {sum(held_out['holds'] for held_out in results)} of {len(results)} within "
            f"budget; fewer messages than the clock on {sum(a < b for a, b in pairs)}, more on "
            f"{sum(a > b for a, b in pairs)}; in all {[*map(sum, zip(*pairs, strict=True))]}"
        )


def print_other_runs(runs, more, saved):
    """Tune on each run of the heater, and replay the design on the whole of every other."""
    for sensor in SENSORS:
        designs = {}
        for run in runs:
            flags = [*HEATER, "--rms-max", HEATER_BUDGET, "--sensor", sensor, "--out", saved]
            if "error" not in tune(run, [*flags, *more]):
                designs[run] = codesign.load_design(saved)
        replays, misses = [], []
        for tuned, other in itertools.permutations(designs, 2):
            plant = designs[tuned].plant
            log = codesign.read_log(other, plant)
            replays.append(codesign.replay(designs[tuned], log))
            misses.append(
                np.sqrt(np.nanmean((plant.y0 + replays[-1].xhat @ plant.C.T - log.y) ** 2))
            )
        distances = [replay.distance for replay in replays]
        print(
            f"{sensor}, on other runs: {sum(d <= HEATER_BUDGET for d in distances)} of "
            f"{len(replays)} within the budget's distance, at worst {max(distances):.2f}; "
            f"at worst {max(misses):.2f} from the readings; "
            f"{sum(replay.messages[0] for replay in replays)} messages, and the clock "
            f"{sum(replay.clock_messages[0] for replay in replays)}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    options, more = parser.parse_known_args()
    if not (runs := sorted(options.folder.glob("tclab/*.csv"))):
        parser.error(f"{options.folder} has no tclab/*.csv")
    logs = [(path, HEATER, HEATER_BUDGET) for path in runs]
    logs += [(options.folder / "exports" / name, *rest) for name, *rest in EXPORTS]
    print_held_out(logs, more)
    with tempfile.TemporaryDirectory() as folder:
        print_other_runs(runs, more, Path(folder) / "design.json")

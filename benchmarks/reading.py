"""Time read_log on a million clean rows, beside pandas.read_csv with its dates parsed.

python benchmarks/reading.py
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import codesign as cs

ROWS = 1_000_000
REPEATS = 5
# How the time is written, and what pandas is told about it
LAYOUTS = {
    "ISO dates": ("%Y-%m-%d %H:%M:%S", {"parse_dates": ["time"]}),
    "ISO dates, Windows line ends": ("%Y-%m-%d %H:%M:%S", {"parse_dates": ["time"]}),
    "ISO dates in UTC": ("%Y-%m-%dT%H:%M:%S.%fZ", {"parse_dates": ["time"]}),
    "US dates": ("%m/%d/%Y %I:%M:%S %p", {"parse_dates": ["time"]}),
    "German dates, decimal commas": (
        "%d.%m.%Y %H:%M:%S",
        {"parse_dates": ["time"], "dayfirst": True, "sep": ";", "decimal": ","},
    ),
    "Elapsed seconds": (None, {}),
}


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    steps = np.random.default_rng(0).normal(0, 0.01, (2, ROWS))
    table = pd.DataFrame(
        {
            "time": pd.date_range("2026-03-14", periods=ROWS, freq="s"),
            "T": (21 + steps[0].cumsum()).round(2),
            "Q": (50 + steps[1].cumsum()).round(1),
        }
    )
    print(f"pandas {pd.__version__}; median CPU seconds of {REPEATS} runs\n")
    print("| Time column | `read_csv` | `read_log` | Peer / ours |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (layout, keywords) in LAYOUTS.items():
            written = table if layout else table.assign(time=np.arange(ROWS))
            marks = {key: keywords[key] for key in ("sep", "decimal") if key in keywords}
            end = "\r\n" if "Windows" in name else "\n"
            written.to_csv(path, index=False, date_format=layout, lineterminator=end, **marks)
            # Left to find an ISO format itself, pandas takes its fastest route.
            told = None if "ISO" in name else layout
            theirs = partial(pd.read_csv, path, date_format=told, **keywords)
            ours = partial(cs.read_log, path, outputs=["T"], inputs=["Q"])
            log = ours()
            assert log.dt == 1 and np.array_equal(log.y[:, 0], table["T"])
            runs = [(cpu_seconds(theirs), cpu_seconds(ours)) for _ in range(REPEATS)]
            peer, own = np.median(runs, axis=0)
            print(f"| {name} | {peer:.2f} | {own:.2f} | {peer / own:.2g} |", flush=True)


if __name__ == "__main__":
    main()

"""Time `sod-codesign estimate` beside pandas and filterpy, which make the same table.

python benchmarks/receiving.py
"""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter
from reading import cpu_seconds
from run import table

import codesign as cs
from codesign.cli import main as command

PLANT = cs.Plant(A=[[0.99, 0.1], [0, 0.9]], C=[1, 0], w_rms=0.02, v_rms=0.01, dt=1, outputs=["y"])
# Events, and the periods that they span
SIZES = [(100_000, 100_000), (100_000, 1_000_000)]
REPEATS = 3


def with_peers(design, events, out):
    sent = pd.read_csv(events, index_col="time_s")["y"]
    sent = sent.reindex(range(sent.index[-1] + 1))
    held = sent.ffill()
    observer, xhat = KalmanFilter(PLANT.n_states, 1), np.empty((len(held), PLANT.n_states))
    observer.F, observer.H, gains = PLANT.A, PLANT.C, (design.L0, design.L1)
    for k, (y, is_fresh) in enumerate(zip(held, sent.notna(), strict=True)):
        observer.K = gains[is_fresh]
        observer.update_steadystate(y)
        xhat[k] = observer.x[:, 0]
        observer.predict_steadystate()
    states = pd.DataFrame(xhat, held.index, PLANT.states)
    states.assign(y_estimate=xhat @ PLANT.C[0]).to_csv(out)


def main():
    design, rng = cs.design_max_delta(PLANT, 0.3, method="worst_case"), np.random.default_rng(0)
    print(f"Median CPU seconds of {REPEATS} runs")
    row = table("Events", "Periods", "pandas and filterpy", "`estimate`", "Peer / ours")
    with tempfile.TemporaryDirectory() as folder:
        saved, events, ours, theirs = (str(Path(folder) / name) for name in "dets")
        design.save(saved)
        for count, periods in SIZES:
            times = np.arange(0, periods, periods // count)
            readings = rng.normal(0, 0.2, count).cumsum().round(3)
            pd.DataFrame({"time_s": times, "y": readings}).to_csv(events, index=False)
            peer = partial(with_peers, design, events, theirs)
            own = partial(command, ["estimate", saved, events, "--out", ours])
            with contextlib.redirect_stdout(io.StringIO()):
                runs = [(cpu_seconds(peer), cpu_seconds(own)) for _ in range(REPEATS)]
            states = (pd.read_csv(path)[list(PLANT.states)] for path in (ours, theirs))
            np.testing.assert_allclose(*states, atol=1e-9)
            slow, fast = np.median(runs, axis=0)
            row(f"{count:,}", f"{periods:,}", f"{slow:.1f}", f"{fast:.1f}", f"{slow / fast:.1f}")


if __name__ == "__main__":
    main()

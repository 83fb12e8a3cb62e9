"""Speed as ratios to a peer in the same run. Prints the tables of docs/performance.md.

python benchmarks/run.py [design] [growth] [simulation]
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import codesign

PAPER_FILE = Path(__file__).parents[1] / "problems" / "penarrocha.toml"
PAPER = codesign.load_problem(PAPER_FILE).plant
SCHEME = codesign.SendOnDelta(0.2), codesign.EventKalman()


def random_problem(n, m=1, disturbances=1):
    """A seeded plant with spectral radius 0.95, and a budget halfway to needing no sensor."""
    rng = np.random.default_rng(n)
    A = rng.standard_normal((n, n))
    plant = codesign.Plant(
        A=0.95 * A / np.abs(np.linalg.eigvals(A)).max(),
        Bw=rng.standard_normal((n, disturbances)) / np.sqrt(n * disturbances),
        C=rng.standard_normal((m, n)),
        w_rms=0.1,
        v_rms=0.01,
    )
    low, high = (codesign.design_observer(plant, delta).rms_bound for delta in (0, np.inf))
    return plant, np.sqrt(low * high)


def timed(work, repeats=5):
    """The least time of several, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_new_process(code, **environment):
    command, here = [sys.executable, "-c", code], Path(__file__).parent
    return subprocess.check_output(command, cwd=here, env=os.environ | environment, text=True)


def measure_design(*size):
    """Print the seconds and peak megabytes of one design, in a process of its own."""
    problem = random_problem(*size)
    seconds, _ = timed(partial(codesign.design_max_delta, *problem), 1 if size[0] > 50 else 3)
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    print(seconds, int(peak.split()[1]) / 1024)


def design_cost(*size):
    return tuple(map(float, in_new_process(f"import run; run.measure_design{size}").split()))


def table(*header):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    return lambda *cells: print(f"| {' | '.join(map(str, cells))} |", flush=True)


def duration(seconds):
    unit, name = next(
        (u, n) for u, n in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")) if seconds >= u
    )
    return f"{seconds / unit:.3g} {name}"


def ratio(peer, ours):
    return np.format_float_positional(peer / ours, 3, fractional=False, trim="-")


def design():
    import baselines

    row = table("Work", "Peer", "sod-codesign", "Peer / ours", "Target", "")

    def report(work, peer, ours, target, is_met=True):
        verdict = "met" if peer / ours >= target and is_met else "MISSED"
        row(work, duration(peer), duration(ours), ratio(peer, ours), f"{target:.3g}", verdict)

    def against_bisection(work, target, peer_bound, plant, budget, **options):
        ours, found = timed(partial(codesign.design_max_delta, plant, budget, **options), 15)
        peer, delta = timed(partial(baselines.bisection, peer_bound, budget), 3)
        assert abs(found.delta / delta - 1) < 5e-3, (found.delta, delta)
        report(work, peer, ours, target)

    against_bisection("Paper's plant, (18)", 20, partial(baselines.theorem_1, PAPER), PAPER, 0.2)
    plant, budget = random_problem(20)
    ours, found = timed(partial(codesign.design_max_delta, plant, budget))
    solve, square = timed(partial(baselines.theorem_1, plant, found.delta), 1)
    assert abs(np.sqrt(square) / budget - 1) < 5e-3, (square, budget)
    report("20 states; peer is 20 × one timed solve", baselines.BISECTIONS * solve, ours, 500)
    seconds, megabytes = design_cost(100, 1)
    work = f"100 states, in {megabytes:.0f} MB; peer is one solve at 20"
    report(work, solve, seconds, 1, megabytes < 500)
    report("30 states, 10 sensors; peer is three such solves", 3 * solve, design_cost(30, 10)[0], 1)
    plant, budget = random_problem(10)
    peer_bound = partial(baselines.theorem_2, plant, mean_step=0.1)
    options = {"method": "mean_square", "mean_step": 0.1}
    against_bisection("Mean-square, 10 states", 4, peer_bound, plant, budget, **options)
    peer, ours = (
        timed(partial(in_new_process, f"import {names}"), 15)[0]
        for names in ("numpy, scipy.linalg", "codesign")
    )
    report("`import codesign`; peer is NumPy and `scipy.linalg`", peer, ours, 1 / 1.3)


def growth():
    row = table("States", "One disturbance", "Peak memory", "One per state", "Peak memory")
    for n in (10, 20, 50, 100, 200):
        (one, low), (many, high) = (design_cost(n, 1, disturbances) for disturbances in (1, n))
        row(n, duration(one), f"{low:.0f} MB", duration(many), f"{high:.0f} MB")


def simulation():
    import baselines

    row = table("Plant", "filterpy, predict and update", "A whole step, one thread", "Ratio")
    plants = {"Paper's": PAPER, **{f"{n} states": random_problem(n)[0] for n in (10, 30)}}
    for name, plant in plants.items():
        steps = int(2e8 / (plant.n_states + 2) ** 3)
        ours = timed(partial(codesign.simulate, plant, *SCHEME, steps=steps, seed=0))[0] / steps
        peer = timed(partial(baselines.filterpy_steps, plant, 20_000))[0] / 20_000
        row(name, duration(peer), duration(ours), ratio(peer, ours))

    row = table("Work on the paper's plant", "Time")
    first_call = "import run; run.codesign.simulate(run.PAPER, *run.SCHEME, steps=10)"
    with tempfile.TemporaryDirectory() as cache:
        for work in ("First `simulate` ever, with compilation", "First in each later process"):
            row(
                work,
                duration(timed(partial(in_new_process, first_call, NUMBA_CACHE_DIR=cache), 1)[0]),
            )
    for work, function in {
        "`validate`": partial(codesign.validate, codesign.design_max_delta(PAPER, 0.2)),
        "Calibration": partial(codesign.design_max_delta, PAPER, 0.2, method="calibrated"),
        "`compare`": partial(codesign.compare, PAPER, 0.2),
    }.items():
        row(work, duration(timed(partial(function, seed=0), 1)[0]))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (design, growth, simulation)}
    for name in sys.argv[1:] or parts:
        parts[name]()

"""The speed of designs, as ratios in one run. Prints the tables of docs/performance.md.

    python benchmarks/run.py [design] [options] [budgets] [growth]
    python benchmarks/run.py --against CHECKOUT [PLANT.npz ...]

Times are CPU time on one thread. `--against` times everyday jobs here and in another checkout.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from threadpoolctl import threadpool_limits

import codesign

HERE = Path(__file__).resolve().parent
PAPER = codesign.load_problem(HERE.parent / "problems" / "penarrocha.toml").plant
# Work that takes longer than this many seconds in all is not repeated.
PATIENCE = 4
# States, sensors and disturbances.
SIZES_TO_COMPARE = [(12, 8, 1), (12, 8, 12), (30, 8, 3), (100, 1, 100), (200, 1, 200)]
IMPORTS = ("import codesign", "from codesign import design_max_delta")


def random_plant(n, m=1, disturbances=1):
    """Seeded, with spectral radius 0.95. With a disturbance per state, Bw is I."""
    rng = np.random.default_rng(n)
    A, Bw = rng.standard_normal((n, n)), rng.standard_normal((n, disturbances))
    return codesign.Plant(
        A=0.95 * A / np.abs(np.linalg.eigvals(A)).max(),
        Bw=np.eye(n) if disturbances == n else Bw / np.sqrt(n * disturbances),
        C=rng.standard_normal((m, n)),
        w_rms=0.1,
        v_rms=0.01,
    )


def random_problem(*size, **options):
    """With a budget halfway, on a log scale, from every sample sent to needing no sensor."""
    plant = random_plant(*size)
    low, high = (codesign.design_observer(plant, d, **options).rms_bound for d in (0, np.inf))
    return plant, float(np.sqrt(low * high))


def timed(work, repeats=5):
    """The least time of several, and the result."""
    times = []
    while len(times) < repeats and sum(times) < PATIENCE:
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def in_new_process(code, checkout=HERE.parent):
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, cwd=HERE, env=environment, text=True))


def measure_design(source, budget):
    """Print the seconds, peak megabytes and thresholds of a design, for a size or a file."""
    plant = codesign.Plant(**np.load(source)) if isinstance(source, str) else random_plant(*source)
    codesign.design_max_delta(random_plant(3, 2), 0.1)  # loads what is imported late
    seconds, found = timed(partial(codesign.design_max_delta, plant, budget), 3)
    status = Path("/proc/self/status").read_text().splitlines()
    peak = next(line for line in status if "VmHWM" in line)
    print(json.dumps([seconds, int(peak.split()[1]) / 1024, found.deltas.tolist()]))


def design_cost(source, budget=None, checkout=HERE.parent):
    budget = budget or random_problem(*source)[1]
    return in_new_process(f"import run; run.measure_design({source!r}, {budget!r})", checkout)


def import_seconds(statement, checkout=HERE.parent):
    code = f"import time; {statement}; print(time.process_time())"
    return min(in_new_process(code, checkout) for _ in range(9))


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

    row = table("Work", "Peer", "sod-codesign", "Peer / ours")

    def report(work, peer, ours):
        row(work, duration(peer), duration(ours), ratio(peer, ours))

    def against_bisection(work, peer_bound, plant, budget, **options):
        ours, found = timed(partial(codesign.design_max_delta, plant, budget, **options), 15)
        peer, delta = timed(partial(baselines.bisection, peer_bound, budget), 3)
        assert abs(found.delta / delta - 1) < 5e-3, (found.delta, delta)
        report(work, peer, ours)

    against_bisection("Paper's plant, (18)", partial(baselines.theorem_1, PAPER), PAPER, 0.2)
    plant, budget = random_problem(20)
    ours, found = timed(partial(codesign.design_max_delta, plant, budget))
    solve, square = timed(partial(baselines.theorem_1, plant, found.delta), 1)
    assert abs(np.sqrt(square) / budget - 1) < 5e-3, (square, budget)
    report("20 states; peer is 20 × one timed solve", baselines.BISECTIONS * solve, ours)
    plant, budget = random_problem(10)
    peer_bound = partial(baselines.theorem_2, plant, mean_step=0.1)
    options = {"method": "mean_square", "mean_step": 0.1}
    against_bisection("Mean-square, 10 states", peer_bound, plant, budget, **options)

    plant = random_plant(500)
    noise = plant.Bw @ plant.Q @ plant.Bw.T
    peer, prior = timed(partial(solve_discrete_are, plant.A.T, plant.C.T, noise, plant.R))
    options = {"sensor": "model", "noise": "white"}
    budget = np.sqrt(prior.trace())
    ours, found = timed(partial(codesign.design_max_delta, plant, budget, **options))
    assert np.isfinite(found.delta)
    report("Model sensor, white noise, 500 states; peer is `solve_discrete_are`", peer, ours)
    peer = import_seconds("import numpy, scipy.linalg")
    for statement in IMPORTS:
        report(f"`{statement}`; peer is NumPy and `scipy.linalg`", peer, import_seconds(statement))


def options():
    titles = "White / default", "Far refusal / default", "Near refusal / default"
    row = table("States", "Sensors", "Disturbances", "Default", *titles)
    sizes = [(2, 1, 1), (10, 1, 1), (30, 1, 1), (100, 1, 1), (30, 1, 30), (100, 1, 100)]
    for size in [*sizes, (10, 3, 2), (12, 8, 12), (30, 10, 1)]:
        plant, budget = random_problem(*size)
        request = partial(codesign.design_max_delta, plant)
        default = timed(partial(request, budget))[0]
        white = timed(partial(request, random_problem(*size, noise="white")[1], noise="white"))[0]
        floor = codesign.design_observer(plant, 0).rms_bound
        refusals = [timed(partial(refuse, request, part * floor))[0] for part in (0.1, 0.9)]
        row(*map(str, size), duration(default), *(ratio(t, default) for t in (white, *refusals)))


def refuse(request, budget):
    with suppress(codesign.InfeasibleError):
        raise AssertionError(f"not refused: {request(budget)}")


def budgets():
    """At 20 states, with a limit on each. The peer is one solve of the printed LMIs."""
    import baselines

    plant, pooled = random_problem(20)
    peer = timed(partial(baselines.theorem_1, plant, 0.1), 1)[0]
    plant = plant.replace(Bu=plant.Bw, w_max=3 * plant.w_rms, v_max=3 * plant.v_rms)
    each = pooled / np.sqrt(5)
    # Under white noise, halfway from each state's error with every sample sent to that with none.
    noise = plant.Bw @ plant.Q @ plant.Bw.T
    least = solve_discrete_are(plant.A.T, plant.C.T, noise, plant.R).diagonal()
    halfway = (least * solve_discrete_lyapunov(plant.A, noise).diagonal()) ** 0.25
    requests = {
        "`Rms`": (codesign.Rms(each), "any"),
        "`Rms`, white noise": (codesign.Rms(halfway), "white"),
        "`Within`, 99%": (codesign.Within(2.6 * halfway, 0.99), "white"),
        "`Within`, always": (codesign.Within(14 * halfway), "any"),
        "`Rate`": (codesign.Rate(0.05), "any"),
        "`ControlCost`": (codesign.ControlCost(1.2), "white"),
    }
    print(f"\nThe peer takes {duration(peer)}.")
    row = table("Budget", "Deadband", "Adaptive", "Model", "Peer / slowest")
    for name, (budget, kind) in requests.items():
        request, times = partial(codesign.design_max_delta, plant, budget, noise=kind, seed=0), []
        for sensor in ("deadband", "adaptive", "model"):
            seconds, found = timed(partial(request, sensor=sensor), 2)
            assert np.isfinite(found.deltas).all(), (name, sensor)
            times.append(seconds)
        row(name, *map(duration, times), ratio(peer, max(times)))


def growth():
    row = table("States", "One disturbance", "Peak memory", "One per state", "Peak memory")
    for n in (10, 20, 50, 100, 200):
        (one, low, _), (many, high, _) = (design_cost((n, 1, channels)) for channels in (1, n))
        row(n, duration(one), f"{low:.0f} MB", duration(many), f"{high:.0f} MB")


def against(checkout, files):
    import studies

    row = table(
        "Work", "There", "Here", "There / here", "Peak here", "Least threshold, here / there"
    )
    jobs = {f"{size}": (size, random_problem(*size)[1]) for size in SIZES_TO_COMPARE}
    for file in files:
        floor = codesign.design_observer(codesign.Plant(**np.load(file)), 0).rms_bound
        jobs |= {f"{file.stem}, {k} × floor": (str(file.resolve()), k * floor) for k in (2, 5)}
    for name, job in jobs.items():
        (there, _, old), (here, peak, new) = (
            design_cost(*job, at) for at in (checkout, HERE.parent)
        )
        is_compared = np.isfinite(old) & (np.array(old) > 0)
        least = np.min(np.array(new)[is_compared] / np.array(old)[is_compared])
        row(
            name,
            duration(there),
            duration(here),
            ratio(there, here),
            f"{peak:.0f} MB",
            f"{least:.5f}",
        )
    for name in ("compare", *studies.CALIBRATIONS):
        code = (
            "import run, studies; studies.load_compiled_code(); "
            f"print(run.timed(lambda: studies.JOBS[{name!r}](0), 1)[0])"
        )
        there, here = (in_new_process(code, at) for at in (checkout, HERE.parent))
        row(name, duration(there), duration(here), ratio(there, here), "", "")
    for statement in IMPORTS:
        there, here = (import_seconds(statement, at) for at in (checkout, HERE.parent))
        row(statement, duration(there), duration(here), ratio(there, here), "", "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (design, options, budgets, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(parts)}, or of plant files")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.against:
            against(arguments.against.resolve(), [Path(name) for name in arguments.names])
        else:
            for name in arguments.names or parts:
                parts[name]()

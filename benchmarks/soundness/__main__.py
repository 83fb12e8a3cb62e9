"""Design for random plants, and check every certificate with code of its own."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

from .study import SOLVER_ERROR, TOO_SLOW, run_budget_case, run_case, run_study, summary

MOST_GIVEN_UP = 0.001


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soundness", description=__doc__)
    parser.add_argument("--plants", type=int, default=10_000, help="how many (default 10000)")
    parser.add_argument("--start", type=int, default=0, help="the first plant's seed")
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--budgets", action="store_true", help="draw every budget, and lossy links")
    parser.add_argument("--out", type=Path, help="results, to resume from (default: in build/)")
    parser.add_argument("--rerun", type=int, nargs="+", metavar="SEED", help="only these, afresh")
    options = parser.parse_args()
    if options.plants < 1 or options.workers < 1 or min(options.rerun or [options.start]) < 0:
        parser.error("--plants and --workers must be positive, and seeds must not be negative")

    run, name = (run_budget_case, "budgets") if options.budgets else (run_case, "soundness")
    if options.rerun:
        records = [run(seed) for seed in options.rerun]
    else:
        seeds = range(options.start, options.start + options.plants)
        with ProcessPoolExecutor(options.workers) if options.workers > 1 else nullcontext() as pool:
            records = run_study(seeds, options.out or Path(f"build/{name}.jsonl"), pool, run)
    print(summary(records))
    failures = [record.outcome for record in records if record.is_failure]
    only_gave_up = set(failures) <= {SOLVER_ERROR, TOO_SLOW}
    return 0 if only_gave_up and len(failures) < MOST_GIVEN_UP * len(records) else 1


if __name__ == "__main__":
    sys.exit(main())

"""The LMI thresholds beside Kalman-based selection, over a range of budgets.

python problems/compare_with_kalman.py [PROBLEM.toml] [--budgets RMS ...] [--figure FILE]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import codesign

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("problem", nargs="?", default=Path(__file__).with_name("penarrocha.toml"))
parser.add_argument("--budgets", type=float, nargs="+", help="default: around the problem's own")
parser.add_argument("--figure", default="trade_off.png", help="default: %(default)s")
options = parser.parse_args()

try:
    problem = codesign.load_problem(options.problem)
    result = codesign.trade_off(
        problem.plant,
        options.budgets or [factor * problem.rms_max for factor in (0.25, 0.5, 1, 2)],
        schemes=["poly_quadratic", "kalman", "calibrated", "worst_case", "mean_square", "periodic"],
        seed=0,
        **{key: problem.options.get(key) for key in ("weights", "mean_step", "costs")},
        **problem.scenario,
    )
except codesign.CodesignError as error:
    parser.error(str(error))
print(result)
codesign.plot_trade_off(result)
plt.savefig(options.figure, dpi=110)
print(f"\nSaved {options.figure}")

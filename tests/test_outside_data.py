"""Public data that the project does not hold. SOD_CODESIGN_DATA names its folder."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference

import codesign as cs

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SOD_CODESIGN_DATA", ROOT / "data")).resolve()
SLICOT = [
    ("BD02106", 4, 2, [0, 1, 2, 3]),
    ("BD02109", 5, 2, [0, 1, 2, 3, 4]),
    ("BD02111", 9, 3, [0, 4]),
]


def data(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in the folder named by SOD_CODESIGN_DATA")
    return DATA / name


def slicot(name, n, inputs, measured):
    values = np.array(data(f"slicot/{name}.dat").read_text().replace("D", "E").split(), float)
    A, B = values[: n * n].reshape(n, n), values[n * n :].reshape(n, inputs)
    return cs.Plant(A=A, Bu=B, Bw=B, C=np.eye(n)[measured], w_rms=0.1, v_rms=0.01)


@pytest.mark.parametrize(("name", "n", "inputs", "measured"), SLICOT)
def test_slicot_plants_one_output_at_a_time(name, n, inputs, measured):
    for row in measured:
        plant = slicot(name, n, inputs, [row])
        modes, directions = np.linalg.eig(plant.A)
        if ((np.abs(modes) >= 1) & (np.abs(directions[row]) < 1e-12)).any():
            with pytest.raises(cs.UndetectableError):
                cs.design_max_delta(plant, 1)
            continue
        budget = 1.3 * cs.design_observer(plant, 0).rms_bound
        design = cs.design_max_delta(plant, budget)
        assert design.delta == pytest.approx(
            cs.design_max_delta(plant, budget, solver="SCS").delta, rel=5e-3
        )
        assert reference.worst_sinusoid(design, 3**-0.5) <= budget


@pytest.mark.parametrize("case", SLICOT, ids=lambda case: case[0])
def test_slicot_plants_with_all_their_sensors(case):
    assert cs.validate(cs.design_max_delta(slicot(*case), 0.04), seed=0).holds


def test_the_heater_script_writes_the_committed_problem(tmp_path):
    logs = data("tclab/tclab_step_test.csv"), data("tclab/tclab_sine_test_5min_period.csv")
    script = ROOT / "problems" / "heater.py"
    subprocess.run([sys.executable, script, *logs], cwd=tmp_path, check=True)
    fitted, kept = (cs.load_problem(folder / "heater.toml") for folder in (tmp_path, script.parent))
    assert fitted.design().delta == pytest.approx(kept.design().delta, rel=1e-3)

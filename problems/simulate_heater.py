"""Write simulated_heater.csv: half an hour of the model in heater.toml, with nothing measured.

python problems/simulate_heater.py [OUT.csv]
"""

import sys
from pathlib import Path

import numpy as np

import codesign

HERE = Path(__file__).parent
POWER_LEVELS = (50, 20, 70, 40, 0, 60, 30, 80, 10, 45, 65, 25)  # %
SECONDS_PER_LEVEL = 150
DRAUGHTS = 0.2  # °C/s on the heater: a draughtier room than the real board's
SENSOR_NOISE = 0.03  # °C, before rounding
RESOLUTION = 0.1  # °C

plant = codesign.load_problem(HERE / "heater.toml").plant.replace(
    w_rms=DRAUGHTS, v_rms=SENSOR_NOISE
)
power = np.repeat(POWER_LEVELS, SECONDS_PER_LEVEL)
every_sample = codesign.Periodic(), codesign.IntermittentKalman()
run = codesign.simulate(plant, *every_sample, steps=len(power), u=power, seed=0, traces=True)
temperature = RESOLUTION * np.round(run.traces.y[0, :, 0] / RESOLUTION)
np.savetxt(
    sys.argv[1] if len(sys.argv) > 1 else HERE / "simulated_heater.csv",
    np.column_stack((np.arange(len(power)), power, temperature)),
    fmt="%d,%d,%.1f",
    header="# SIMULATED by simulate_heater.py, not measured.\nTime (s),Q1 (%),T1 (degC)",
    comments="",
)

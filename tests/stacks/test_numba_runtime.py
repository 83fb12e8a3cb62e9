"""The simulator where Numba has no private switch for its runtime. It compiles all over again."""

import os
import subprocess
import sys

SCRIPT = """
import sys
from numba.core import cpu
if sys.argv[1] == "without":
    # The options that Numba itself has read stay as they are, and ours find no switch.
    cpu.CPUTargetOptions = object
    from codesign.simulation.kernel import compiling
    assert compiling.runtime_option(False) == {}
import numpy as np
import codesign as cs
for n in (2, 30):
    plant = cs.Plant(A=0.9 * np.eye(n) + 0.05 * np.eye(n, k=1), C=np.ones(n), w_rms=0.1, v_rms=0.1)
    for ends in (
        (cs.SendOnDelta(0.5), cs.TruncatedKalman()),
        (cs.ModelTrigger(0.3, np.full(n, 0.5 / n), link=cs.Link(loss=0.1)), cs.ModelPredictor()),
    ):
        print(f"{cs.simulate(plant, *ends, steps=2000, seed=0, loss=0.1).rms:.9g}")
"""


def test_the_answers_are_the_same_without_the_private_switch(tmp_path):
    def printed(switch, **environment):
        command = [sys.executable, "-c", SCRIPT, switch]
        return subprocess.check_output(command, env=os.environ | environment, text=True).split()

    without = printed("without", NUMBA_CACHE_DIR=str(tmp_path))
    assert len(without) == 4
    assert without == printed("with")

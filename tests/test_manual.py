"""What the site's build does not check. That runs the pages' examples, and follows their links."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("program", ["pytest", "sphinx-build"])
def test_ci_runs_the_readmes_command(program):
    (command,) = re.findall(f".*bin/{program} .*", (ROOT / "README.md").read_text("utf-8"))
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()


def test_the_comparison_script(tmp_path):
    script = ROOT / "problems" / "compare_with_kalman.py"
    printed = subprocess.check_output(
        [sys.executable, script, "--budgets", "0.1"], cwd=tmp_path, text=True
    )
    assert re.search("poly_quadratic .* holds", printed)
    assert re.search("kalman .* FAILS", printed)
    assert (tmp_path / "trade_off.png").exists()

import ast
import subprocess
import sys
from pathlib import Path

import codesign

PACKAGE = Path(codesign.__file__).parent
FLOORS = {
    "model": 0,
    "synthesis": 1,
    "simulation": 1,
    "studies": 2,
    "methods": 3,
    "io": 4,
    "plots": 4,
    "cli": 5,
}
HOMES = {"cvxpy": {"synthesis"}, "numba": {"simulation"}, "matplotlib": {"plots", "cli"}}


def test_imports_run_down_the_floors():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] not in FLOORS:
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert FLOORS[node.module.split(".")[0]] < FLOORS[parts[0]], (path, node.module)
            elif isinstance(node, ast.Import | ast.ImportFrom):
                library = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                assert parts[0] in HOMES.get(library, FLOORS), (path, library)


def test_heavy_libraries_load_only_when_needed():
    script = (
        "import sys, codesign as cs;"
        "cs.design_max_delta(cs.Plant(A=1, C=1, w_rms=1, v_rms=0.1), 1);"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {*HOMES, "scipy.optimize"} & set(loaded)

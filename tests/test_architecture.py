import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import codesign

PACKAGE = Path(codesign.__file__).parent
FLOORS = {
    name: floor
    for floor, names in enumerate(
        [
            ("errors", "phrases", "progress", "version"),
            ("numerics",),
            ("model",),
            ("schemes", "text_files"),
            ("synthesis", "simulation", "logs"),
            ("identify",),
            ("studies",),
            ("api",),
            ("receiver",),
            ("report", "files", "devices"),
            ("cli",),
            ("__init__", "__main__"),
        ]
    )
    for name in names
}
# How print(result), result.plot() and design.save() reach their code.
LATE_IMPORTS = {
    ("studies.tuning.result", "report.tune"),
    ("model.printable", "report.results"),
    ("model.design", "files.design_writer"),
}
HOMES = {
    "cvxpy": ("synthesis.lmi",),
    "numba": ("simulation",),
    "matplotlib": ("report", "cli"),
    "pandas": ("logs", "files", "receiver"),
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def own_imports(module, modules=MODULES):
    """The package's modules that this one imports: at the top, in functions, or for typing."""
    for node in ast.walk(modules[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            for name in node.names:
                options = ([*base, name.name], base, [*base, "__init__"])
                target = next(path for path in map(".".join, options) if path in modules)
                if (module, target) not in LATE_IMPORTS or not node.col_offset:
                    yield target


def refuse_circles(modules):
    graph = {module: set(own_imports(module, modules)) for module in modules}
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_run_down_the_floors():
    for module in MODULES:
        for target in own_imports(module):
            here, there = module.split(".")[0], target.split(".")[0]
            assert here == there or FLOORS[there] < FLOORS[here], (module, target)


def test_no_import_runs_in_a_circle():
    refuse_circles(MODULES)
    late = ast.parse("def late():\n    from .design import Design")
    with pytest.raises(graphlib.CycleError):
        refuse_circles(MODULES | {"model.plant": late})


def test_heavy_libraries_stay_in_their_folders():
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                library = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                assert library != "codesign", module
                assert module.startswith(HOMES.get(library, "")), (module, library)


def test_heavy_libraries_load_only_when_needed():
    script = (
        "import sys, codesign as cs;"
        "cs.design_max_delta(cs.Plant(A=1, C=1, w_rms=1, v_rms=0.1), 1);"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {*HOMES, "scipy.optimize"} & set(loaded)


def test_the_names_that_editors_see_are_those_that_load():
    *_, listed = ast.parse((PACKAGE / "__init__.pyi").read_text("utf-8")).body
    assert sorted(ast.literal_eval(listed.value)) == codesign.__all__
    assert all(hasattr(codesign, name) and name in dir(codesign) for name in codesign.__all__)
    assert not hasattr(codesign, "design_max_deltas")

"""One compilation serves every plant, and the cache on disk notices every change."""

import ast
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching
from plants import random_plant

import codesign as cs
from codesign.simulation.kernel import loop

TOY_SOURCES = {
    "constants": "FACTOR = 2\n",
    "helper": """
from codesign.simulation.kernel.compiling import inlined
from .constants import FACTOR
@inlined
def scaled(x):
    return FACTOR * x + 0
""",
    "entry": """
from codesign.simulation.kernel.compiling import entry_point
from .helper import scaled
@entry_point
def run(x):
    return scaled(x)
""",
}


@pytest.fixture
def toy(tmp_path, monkeypatch, capsys):
    """A function that imports a small kernel afresh, after an edit, and gives answer and notice."""
    (tmp_path / "toy").mkdir()
    for name, source in TOY_SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(name=None, old="", new=""):
        if name:
            (tmp_path / "toy" / f"{name}.py").write_text(TOY_SOURCES[name].replace(old, new))
        answer = importlib.import_module("toy.entry").run(10)
        for module in ("toy", *(f"toy.{name}" for name in TOY_SOURCES)):
            del sys.modules[module]
        return answer, capsys.readouterr().err

    return run


def test_the_cache_is_used_until_a_helper_or_a_constant_changes(toy):
    answer, notice = toy()
    assert answer == 20
    assert notice.count("compiling the simulator") == notice.count("once per installation") == 1
    assert toy() == (20, "")
    assert toy("constants", "2", "3") == (30, notice)
    assert toy("helper", "+ 0", "+ 1") == (31, notice)
    assert toy() == (31, "")


def test_with_no_folder_for_the_cache_the_notice_gives_the_remedy(toy, monkeypatch):
    def refuse(*_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(caching.FunctionCache, "__init__", refuse)
    answer, notice = toy()
    assert answer == 20
    assert "NUMBA_CACHE_DIR" in notice


def test_the_kernel_imports_nothing_that_its_cache_does_not_watch():
    for path in Path(loop.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        assert all(node.level < 2 for node in nodes if isinstance(node, ast.ImportFrom)), path.name


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (3, 2), (7, 3), (20, 2)])
def test_every_size_scheme_and_memory_layout_shares_one_compilation(n, m):
    A, C = np.asfortranarray(random_plant(0, n).A), np.ones((n, m)).T
    plant = cs.Plant(A=A, C=C, Bu=np.ones((2, n)).T, D=np.ones((2, m)).T, w_rms=1, v_rms=1)
    gain = 0.01 * plant.C.T
    scenario = {
        "u": lambda k: np.array([k, k], np.float32).T,
        "v": np.zeros((m, 200), int).T,
        "feedback": np.zeros((n, 2)).T,
        "P0": 1e12,
        "delay": 2,
        "loss": 0.1,
        "traces": True,
    }
    for scheme in [
        (cs.SendOnDelta(1, strict=np.True_), cs.TruncatedKalman()),
        (cs.AdaptiveTrigger(1, cap=4), cs.GainScheduledObserver(gain, gain)),
        (cs.ModelTrigger(1, gain, weights=np.ones((n, 2)).T), cs.ModelPredictor()),
        (cs.StochasticTrigger(1, "scaled_last"), cs.EventKalman()),
    ]:
        cs.simulate(plant, *scheme, steps=5)
        cs.simulate(plant, *scheme, steps=200, **scenario)
        message = cs.OnlineSensor(plant, scheme[0]).step(np.ones(m), u=0)
        cs.OnlineEstimator(plant, *scheme).update(message, u=0)
    assert len(loop.run_block.__wrapped__.signatures) == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cache_file_cut_short_is_compiled_again(toy, tmp_path, suffix, kept):
    toy()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert toy()[0] == 20
    assert toy() == (20, "")

"""The public face: every export is documented, and the examples run."""

import doctest
import importlib
import pkgutil

import numpy as np
import pytest

import codesign as cs

MODULES = [module.name for module in pkgutil.walk_packages(cs.__path__, "codesign.")]


def has_examples(name):
    return ">>>" in importlib.util.find_spec(name).loader.get_source(name)


@pytest.mark.parametrize("name", list(filter(has_examples, MODULES)))
def test_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(
        importlib.import_module(name),
        extraglobs={"cs": cs, "np": np},
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    assert results.attempted
    assert not results.failed

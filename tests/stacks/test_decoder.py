"""Bytes from compiled C, through the LoRaWAN decoder in real JavaScript engines."""

import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from exported import HOSTILE, LINKED_CASES, deadband, field_run, run_linked_in_c

import codesign as cs

# Duktape is ECMAScript 5.1, as is The Things Stack. ChirpStack runs QuickJS in strict mode.
pytestmark = pytest.mark.parametrize("engine", ["duk", "qjs"])


def decoded(folder, engine, design, payloads):
    calls = f"{json.dumps([list(payload) for payload in payloads])}.forEach(function (bytes) {{"
    calls += "print(JSON.stringify(decodeUplink({bytes: bytes, fPort: 1}))); });"
    decoder = cs.export_settings(design, "lorawan").text
    (folder / "run.js").write_text(f'"use strict";\n{decoder}\n{calls}')
    printed = subprocess.check_output([engine, folder / "run.js"], timeout=60)
    return [json.loads(line) for line in printed.splitlines()]


def assert_same_as_python(results, design, names, payloads):
    codec = cs.Codec(design)
    for result, payload in zip(results, payloads, strict=True):
        try:
            message = dict(zip(names, codec.decode(payload).tolist(), strict=True))
        except cs.InputError:
            assert result["errors"]
            assert not result["data"]
            continue
        expected = {k: None if v == np.inf else v for k, v in message.items() if not np.isnan(v)}
        # JavaScript writes a large number as an integer, in its shortest digits.
        assert {k: v and float(v) for k, v in result["data"].items()} == expected
        assert (len(result["warnings"]), result["errors"]) == ([*expected.values()].count(None), [])


@pytest.mark.parametrize("case", ["adaptive radio", "model radio", "angle"])
def test_what_c_packs_decodes_to_pythons_values(tmp_path, engine, case):
    design = LINKED_CASES[case]()
    payloads, _ = run_linked_in_c(tmp_path, design, "double", *field_run(design.plant))
    results = decoded(tmp_path, engine, design, payloads)
    names = design.plant.states if design.sensor == "model" else design.plant.outputs
    assert_same_as_python(results, design, names, payloads)
    assert sum(bool(result["data"]) for result in results) > 20
    assert any(result["warnings"] for result in results) == (design.sensor == "model")


@pytest.mark.parametrize("names", [HOSTILE, ["__proto__", '"\u2028°${x}']])
def test_any_bytes_and_any_names_decode_as_in_python(tmp_path, engine, names):
    plant = deadband().plant.replace(outputs=names, units=None, ranges={names[0]: (-1, 1)})
    design, rng = replace(deadband(), plant=plant), np.random.default_rng(0)
    payloads = [
        bytes(
            rng.choice([255, 255, 254, 253, 128, 127, 0, *rng.integers(256, size=4)], size).tolist()
        )
        for size in rng.choice([7, 7, 7, 7, 0, 6, 8], 3000)
    ]
    assert_same_as_python(decoded(tmp_path, engine, design, payloads), design, names, payloads)

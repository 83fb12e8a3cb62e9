import json
import subprocess
import sys
from pathlib import Path

import pytest

import codesign as cs
from codesign.cli import main

PAPER = str(Path(__file__).parents[2] / "problems" / "penarrocha.toml")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (main(arguments), *capsys.readouterr())


def test_the_papers_design_is_printed_and_validated(run):
    status, out, err = run("design", PAPER)
    assert (status, err) == (0, "")
    assert "Delta = 0.1356" in out
    assert "Validation: holds" in out


def test_from_a_starter_file_to_a_device(run):
    assert run("init")[0] == 0
    status, out, _ = run("design", "problem.toml", "--json", "--out", "d.json", "--figure", "d.png")
    assert status == 0
    assert json.loads(out)["deltas"] == cs.load_design("d.json").deltas.tolist()
    assert Path("d.png").read_bytes().startswith(b"\x89PNG")
    Path("log.csv").write_text("Time;Temp;POWER\n0;21;0\n1;21,01;0\n2;;0\n3;25;0\n")
    status, out, _ = run("replay", "d.json", "log.csv", "--json", "--column", "temperature=Temp")
    assert (status, json.loads(out)["samples"], json.loads(out)["messages"]) == (0, 4, [2])
    assert "sod_observer_update" in run("export", "d.json")[1]
    status, _, err = run(
        "export", "d.json", "--to", "lwm2m", "--min-seconds", "9", "--out", "s.json"
    )
    assert (status, err[:8]) == (0, "warning:")
    assert json.loads(Path("s.json").read_text())["sensors"]["temperature"]["pmin"] == 9


@pytest.mark.parametrize(
    ("flags", "keys", "delta"),
    [
        ("--sensor adaptive --noise white", 'sensor = "adaptive"\nnoise = "white"', 0.08782),
        ("--sensor model --noise white", 'sensor = "model"\nnoise = "white"', 0.19894),
        ("--reference prediction", 'reference = "prediction"', 0.1356),
        (
            "--max-slew 0.01 --delay 2 --max-lost 1 --min-interval 2",
            "max_slew = 0.01\ndelay = 2\nmax_lost = 1\nmin_interval = 2",
            0.02414,
        ),
    ],
)
def test_a_flag_and_a_key_of_the_file_give_the_same_design(run, flags, keys, delta):
    Path("own.toml").write_text(f"{keys}\n{Path(PAPER).read_text()}")
    by_flag, by_key = (
        json.loads(run("design", *arguments, "--json", "--no-validate")[1])
        for arguments in ([PAPER, *flags.split()], ["own.toml"])
    )
    assert by_flag == by_key
    assert by_flag["deltas"] == [pytest.approx(delta, rel=1e-3)]


def test_a_link_too_poor_has_the_status_of_an_infeasible_budget(run):
    status, _, err = run("design", PAPER, "--max-slew", "0.01", "--delay", "20")
    assert status == 3
    assert "delay at most 7" in err


def test_compare_sweeps_budgets(run):
    options = ["--budgets", "0.1", "0.2", "--schemes", "poly_quadratic", "kalman"]
    status, out, _ = run("compare", PAPER, *options, "--json", "--figure", "c.svg")
    verdicts = [outcome["verdict"] for outcome in json.loads(out)["outcomes"]]
    assert (status, verdicts) == (0, ["holds", "fails"] * 2)
    assert "<svg" in Path("c.svg").read_text()


def test_an_unstable_plant_with_no_input_is_designed_but_not_validated(run):
    Path("p.toml").write_text("rms_max = 1\n[plant]\nA = 1.5\nC = 1\nw_rms = 1\nv_rms = 0.1")
    status, out, _ = run("design", "p.toml")
    assert status == 0
    assert "Not validated" in out


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["design", "absent.toml"], 2, "absent.toml: cannot be read"),
        (["design", PAPER, "--out", PAPER], 2, "would replace"),
        (["design", PAPER, "--out", "absent/d.json"], 2, "no such folder"),
        (["design", PAPER, "--figure", "d.doc"], 2, "figure format"),
        (["design", PAPER, "--rms-max", "0.01"], 3, "too tight"),
        (["design", PAPER, "--method", "kalman"], 4, "Do not deploy"),
        (["compare", PAPER, "--budgets", "0.001", "--schemes", "kalman"], 3, "too tight"),
        (["replay", PAPER, "log.csv"], 2, "not a saved design"),
        (["export", "d.json", "--resolution", "1"], 2, "does not apply"),
        (["init", PAPER], 2, "already exists"),
    ],
)
def test_exit_statuses(run, arguments, status, message):
    found, _, err = run(*arguments)
    assert found == status
    assert message in err


def test_json_is_one_object_even_on_failure(run):
    assert json.loads(run("design", PAPER, "--rms-max", "0.01", "--json")[1])["best_rms"] > 0.02
    report = json.loads(run("design", PAPER, "--method", "kalman", "--json")[1])
    assert (report["validation"]["holds"], report["worst_case_rms"]) == (False, "inf")


def test_python_dash_m():
    printed = subprocess.check_output([sys.executable, "-m", "codesign", "--version"], text=True)
    assert printed.startswith("sod-codesign 0.")

from pathlib import Path

import numpy as np
import pytest
from plants import PAPER
from scipy.io import savemat

import codesign as cs

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEM = """
rms_max = 0.2
[plant]
A = [[0.613, 0.233], [0.274, 0.835]]
Bw = [[0.232], [0.398]]
C = [[0.1207, 0.4426]]
w_rms = 0.1
v_rms = 0.01
"""
INLINE_A, INLINE_BW = "[[0.613, 0.233], [0.274, 0.835]]", "[[0.232], [0.398]]"


def load(folder, content, encoding="utf-8"):
    (folder / "problem.toml").write_bytes(content.encode(encoding))
    return cs.load_problem(folder / "problem.toml")


def test_a_version_1_file_opens_whole():
    problem = cs.load_problem(FIXTURES / "problem_v1.toml")
    plant = problem.plant
    np.testing.assert_allclose(plant.A, np.diag(np.exp([-0.05, -0.25])))
    assert (plant.outputs, plant.units, plant.y0.tolist()) == (("T",), {"T": "°C"}, [21])
    design = problem.design()
    assert (design.method, design.estimator) == ("calibrated", cs.TruncatedKalman())
    assert (design.weights.tolist(), design.trigger.max_interval) == ([[1, 0], [0, 2]], 50)
    assert design.calibration.scenario.keywords().keys() == {"u", "loss", "impulses"}


def test_a_version_1_file_with_a_budget_and_a_link_opens_whole():
    problem = cs.load_problem(FIXTURES / "problem_tables_v1.toml")
    budget, link = problem.rms_max, problem.options["link"]
    assert (list(budget.tolerance), budget.share) == ([0.3, 0.4], 0.99)
    assert (link.loss, link.burst, link.max_interval, link.radio) == (0.1, 2, 600, cs.LoRaWAN(9))
    assert tuple(problem.plant.ranges["T"]) == (-40, 85)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    content = (PROBLEM + 'outputs = ["Tempé"]').replace("\n", "\r\n")
    assert load(tmp_path, content, encoding).plant.outputs == ("Tempé",)


def test_text_pasted_with_no_break_spaces(tmp_path):
    pasted = load(tmp_path, PROBLEM.replace(" ", "\N{NO-BREAK SPACE}"))
    np.testing.assert_array_equal(pasted.plant.A, PAPER.A)


@pytest.mark.parametrize(
    "content",
    [
        "0.613,0.233\n0.274,0.835",
        "\ufeff0,613;0,233\r\n0,274;0,835\r\n;\r\n",
        "# A\n  6.13e-01   2.33e-01\n  2.74e-01   8.35e-01\n",
        "x1\tx2\n0.613\t0.233\n\n0.274\t0.835\n",
        '"0,613","0,233"\n"0,274","0,835"\n',
    ],
)
def test_a_matrix_in_a_csv_file(tmp_path, content):
    (tmp_path / "A.csv").write_bytes(content.encode())
    np.testing.assert_array_equal(
        load(tmp_path, PROBLEM.replace(INLINE_A, '"A.csv"')).plant.A, PAPER.A
    )


def test_matrices_in_mat_and_npz_files(tmp_path):
    savemat(
        tmp_path / "m.mat",
        {"A": PAPER.A, "G": np.array([[200], [100]], np.uint8), "weights": [1, 2]},
    )
    np.savez(tmp_path / "m.npz", only=PAPER.C)
    content = PROBLEM.replace(INLINE_A, '"m.mat"').replace(INLINE_BW, '"m.mat:G"')
    problem = load(tmp_path, 'weights = "m.mat"' + content.replace("[[0.1207, 0.4426]]", '"m.npz"'))
    plant = problem.plant
    np.testing.assert_array_equal(np.vstack((plant.A, plant.C)), np.vstack((PAPER.A, PAPER.C)))
    assert (plant.Bw.T @ plant.Bw).item() == 50_000
    assert problem.options["weights"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("w_rms", "w_rsm", "Did you mean 'w_rms'"),
        ("rms_max", "rmsmax", "Did you mean 'rms_max'"),
        ("[plant]", "[plnat]", "Did you mean 'plant'"),
        ("Bw", "B", "Bu and disturbances through Bw"),
        ("v_rms = 0.01", "v_rms = 0.01\nmethod = 'kalman'", "method belongs at the top"),
        ("v_rms = 0.01", "v_rms = 0.01\n[scenario]\nlos = 0.1", "Did you mean 'loss'"),
        ("v_rms = 0.01", "v_rms = 0.01\ncontinuous = true", "dt is missing"),
        ("rms_max = 0.2", "", "rms_max is missing"),
        ("rms_max = 0.2", "version = 2", "later release"),
        ("0.2\n", "0,2\n", "not valid TOML.*line 2"),
        ("0.01", '"0.01"', "numbers without quotes"),
        (INLINE_A, '"absent.csv"', "absent.csv: cannot be read"),
        (INLINE_A, '"new.mat"', "v7.3.*'-v7'"),
        (INLINE_A, '"system.mat"', "ssdata"),
        (INLINE_A, '"broken.mat"', "not a readable MAT"),
        (INLINE_A, '"pickled.npz"', "plain arrays"),
        (INLINE_A, '"two.npz"', "Did you mean 'Ad'"),
        (INLINE_BW, '"column.csv"', "decimal comma"),
        ("[[0.1207, 0.4426]]", '"pandas.csv"', "header=False"),
    ],
)
def test_mistakes_are_explained(tmp_path, old, new, message):
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512))
    (tmp_path / "broken.mat").write_bytes(b"MATLAB 5.0")
    (tmp_path / "column.csv").write_text("0,232\n0,398\n")
    (tmp_path / "pandas.csv").write_text("0,1\n1.0,0.0\n")
    savemat(tmp_path / "system.mat", {"sys": {"a": PAPER.A}})
    np.savez(tmp_path / "pickled.npz", A=np.array([{}]))
    np.savez(tmp_path / "two.npz", Ad=1, Cd=2)
    with pytest.raises(cs.InputError, match=message):
        load(tmp_path, PROBLEM.replace(old, new))

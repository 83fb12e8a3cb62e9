import json
import os
from pathlib import Path

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS

import codesign as cs
from codesign.files.design_writer import checksum

FIXTURES = Path(__file__).parents[1] / "fixtures"
CORRELATED = TWO_SENSORS.replace(Q=0.005 * (np.eye(3) + 0.5))


def edited(fixture, edits):
    record = json.loads((FIXTURES / fixture).read_text())
    for path, value in edits.items():
        section, _, key = path.rpartition(".")
        (record[section] if section else record)[key] = value
    return record


def assert_identical(first, second):
    if hasattr(first, "__dataclass_fields__"):
        assert type(first) is type(second)
        for name in first.__dataclass_fields__:
            assert_identical(getattr(first, name), getattr(second, name))
    else:
        np.testing.assert_equal(first, second)


@pytest.mark.parametrize(
    "method", ["poly_quadratic", "worst_case", "mean_square", "kalman", "calibrated"]
)
@pytest.mark.parametrize(("plant", "budget"), [(PAPER, 0.2), (CORRELATED, 0.4), (TWO_SENSORS, 50)])
def test_a_design_loads_back_identical(tmp_path, method, plant, budget):
    options = {"max_steps": 300_000, "loss": 0.01} if method == "calibrated" else {}
    design = cs.design_max_delta(plant, budget, method=method, seed=0, **options)
    design.save(tmp_path / "design.json")
    json.loads((tmp_path / "design.json").read_text(), parse_constant=pytest.fail)
    assert_identical(cs.load_design(tmp_path / "design.json"), design)
    assert np.isinf(design.deltas).all() or budget < 50


@pytest.mark.parametrize(
    ("method", "delta"),
    [("poly_quadratic", 0.1356), ("mean_square", 1.9236), ("kalman", 0.6822), ("calibrated", 0.2)],
)
def test_version_1_files_open_whole(tmp_path, method, delta):
    saved = FIXTURES / f"{method}_v1.json"
    design = cs.load_design(saved)
    assert design.delta == pytest.approx(delta, rel=0.1 if method == "calibrated" else 1e-3)
    design.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(saved.read_text())


@pytest.mark.parametrize(
    ("method", "edits"),
    [
        ("poly_quadratic", {"trigger.delta": [0.137]}),
        ("poly_quadratic", {"trigger.delta": ["inf"]}),
        ("poly_quadratic", {"trigger.min_interval": [5]}),
        ("poly_quadratic", {"trigger.reference": "prediction"}),
        ("poly_quadratic", {"rms_max": 0.19}),
        ("poly_quadratic", {"rms_max": 0.19, "rms_bound": 0.19}),
        ("poly_quadratic", {"worst_case_rms": 0.2}),
        ("poly_quadratic", {"method": "worst_case"}),
        ("poly_quadratic", {"estimator.L1": [[5], [5]]}),
        ("poly_quadratic", {"plant.Q": [[0.02]]}),
        ("poly_quadratic", {"plant.R": [[0.001]]}),
        ("poly_quadratic", {"plant.A": [[0.613, 0.233], [0.274, 0.9]]}),
        ("poly_quadratic", {"weights": [[2, 0], [0, 1]]}),
        ("poly_quadratic", {"certificate": None}),
        ("poly_quadratic", {"certificate.root": [[0, 0], [0, 0]]}),
        ("mean_square", {"mean_step": [0.5]}),
        ("mean_square", {"method": "poly_quadratic"}),
        ("kalman", {"trigger.delta": [0.7]}),
        ("kalman", {"method": "poly_quadratic"}),
        ("kalman", {"method": "calibrated"}),
        ("calibrated", {"trigger.delta": [0.3]}),
    ],
    ids=str,
)
def test_an_edited_file_cannot_keep_its_promise(tmp_path, method, edits):
    (tmp_path / "edited.json").write_text(json.dumps(edited(f"{method}_v1.json", edits)))
    with pytest.raises(cs.InputError, match="edited or damaged"):
        cs.load_design(tmp_path / "edited.json")


@pytest.mark.parametrize(
    "options",
    [
        {"sensor": "adaptive", "max_interval": 50},
        {"sensor": "adaptive", "noise": "white", "reference": "prediction", "shared_node": True},
        {"noise": "white"},
        {"sensor": "model"},
        {"sensor": "model", "noise": "white"},
        {"max_slew": 0.002, "min_interval": 2, "delay": 1, "max_lost": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize(("plant", "budget"), [(PAPER, 0.2), (CORRELATED, 0.4), (TWO_SENSORS, 50)])
def test_every_sensor_and_link_loads_back_identical(tmp_path, options, plant, budget):
    design = cs.design_max_delta(plant, budget, **options)
    design.save(tmp_path / "design.json")
    assert_identical(cs.load_design(tmp_path / "design.json"), design)


@pytest.mark.parametrize(
    ("name", "delta"),
    [
        ("adaptive_white_prediction", 0.08782),
        ("model_white", 0.19894),
        ("model", 0.17735),
        ("link", 0.02414),
        ("feedthrough_hidden_mode", 0.1356),
        ("calibrated_delay", 0.19),
    ],
)
def test_version_2_files_open_whole(tmp_path, name, delta):
    saved = FIXTURES / f"{name}_v2.json"
    design = cs.load_design(saved)
    assert design.delta == pytest.approx(delta, rel=0.15 if "calibrated" in name else 1e-3)
    design.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(saved.read_text())


@pytest.mark.parametrize(
    ("name", "budget", "loss"),
    [
        ("within", cs.Within, 0),
        ("hard_bound", cs.Within, 0),
        ("rows", cs.Rms, 0),
        ("model_within_bursts", cs.Within, 0.1),
        ("control_cost", cs.ControlCost, 0),
        ("rate", cs.Rate, 0),
        ("model_delay", float, 0.1),
        ("lorawan", float, 70 / 598),
        ("calibrated_within", cs.Within, 0.1),
        ("tuned", float, 0),
    ],
)
def test_version_3_files_open_whole(tmp_path, name, budget, loss):
    saved = FIXTURES / f"{name}_v3.json"
    design, record = cs.load_design(saved), json.loads(saved.read_text())
    assert record["version"] == 3
    assert isinstance(design.budget, budget)
    assert design.link.loss == pytest.approx(loss)
    design.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == record


@pytest.mark.parametrize(
    ("name", "edits"),
    [
        ("within", {"trigger.delta": [0.133]}),
        ("within", {"budget.share": 0.999}),
        ("within", {"link.loss": [0.1], "link.max_lost": ["inf"]}),
        ("hard_bound", {"plant.w_max": [0.4]}),
        ("rows", {"trigger.delta": [0.095]}),
        ("model_within_bursts", {"link.loss": [0.2]}),
        ("model_within_bursts", {"budget.share": 0.999}),
        ("control_cost", {"budget.ratio": 1.4}),
        ("model_delay", {"link.delay": [6]}),
        ("model_delay", {"estimator.delay": 0}),
        ("lorawan", {"link.runs": [1, 1], "link.loss": [1 / 3]}),
    ],
    ids=str,
)
def test_a_new_checksum_does_not_save_an_edited_budget_or_link(tmp_path, name, edits):
    record = edited(f"{name}_v3.json", edits)
    (tmp_path / "edited.json").write_text(json.dumps(record | {"checksum": checksum(record)}))
    with pytest.raises(cs.InputError, match="edited or damaged"):
        cs.load_design(tmp_path / "edited.json")


@pytest.mark.parametrize(
    ("name", "edits"),
    [
        ("adaptive_white_prediction", {"trigger.delta": [0.089]}),
        ("adaptive_white_prediction", {"certificate.kalman_variance": 1e-4}),
        ("adaptive_white_prediction", {"plant.Q": [[0.02]]}),
        ("adaptive_white_prediction", {"link.delay": [1], "link.max_slew": [0.001]}),
        ("model_white", {"trigger.delta": [0.1995]}),
        ("model_white", {"trigger.gain": [[1], [1]]}),
        ("model_white", {"trigger.weights": [[1, 0]]}),
        ("model", {"trigger.delta": [0.18]}),
        ("model", {"trigger.gain": [[1], [1]]}),
        ("link", {"link.delay": [3]}),
        ("link", {"link.max_lost": [2]}),
        ("link", {"link.max_slew": [0.011]}),
        ("link", {"trigger.min_interval": [5]}),
        ("feedthrough_hidden_mode", {"weights": np.eye(3).tolist()}),
    ],
    ids=str,
)
def test_a_new_checksum_does_not_save_an_edited_file(tmp_path, name, edits):
    record = edited(f"{name}_v2.json", edits)
    (tmp_path / "edited.json").write_text(json.dumps(record | {"checksum": checksum(record)}))
    with pytest.raises(cs.InputError, match="edited or damaged"):
        cs.load_design(tmp_path / "edited.json")


def test_any_field_that_is_missing_or_of_the_wrong_kind_is_an_input_error(tmp_path):
    record = json.loads((FIXTURES / "poly_quadratic_v1.json").read_text())
    for key in record.keys() - {"route"}:
        for broken in ({k: v for k, v in record.items() if k != key}, {**record, key: {"x": "y"}}):
            (tmp_path / "broken.json").write_text(json.dumps(broken))
            with pytest.raises(cs.InputError, match=r"broken\.json"):
                cs.load_design(tmp_path / "broken.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "design.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(cs.InputError, match="No space"):
        cs.design_max_delta(PAPER, 0.2).save(tmp_path / "design.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("edit", [{"dt": 60}, {"dt": None}, {"y0": [21]}, {"u0": [1]}], ids=str)
def test_edits_that_no_certificate_sees_are_caught(tmp_path, edit):
    path = tmp_path / "design.json"
    cs.design_max_delta(PAPER.replace(dt=30, y0=20), 0.2).save(path)
    assert cs.load_design(path).plant.dt == 30
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {"plant": record["plant"] | edit}))
    with pytest.raises(cs.InputError, match="sampling period or the operating point"):
        cs.load_design(path)

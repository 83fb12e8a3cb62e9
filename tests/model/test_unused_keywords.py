"""No keyword is dropped in silence, a link means the same in each form, and notes have codes."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from plants import PAPER, TWO_SENSORS

import codesign as cs

WALK = cs.Plant(A=1, C=1, w_rms=0.1, v_rms=0.01)
QUICK = {"seed": 0, "max_steps": 100_000}


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("seed", {"seed": "x"}),
        ("costs", {"costs": 2}),
        ("mean_step", {"mean_step": 2}),
        ("shared_node", {"shared_node": True}),
        ("max_slew", {"max_slew": 1}),
        ("burst", {"burst": 2}),
        ("solver", {"method": "kalman", "solver": "SCS"}),
        ("search", {"method": "calibrated", "search": "lmi", **QUICK}),
        ("max_lost", {"method": "calibrated", "max_lost": 3, **QUICK}),
    ],
)
def test_a_design_names_what_has_no_effect(name, keywords):
    with pytest.warns(UserWarning, match=f"^{name} has no effect") as caught:
        design = cs.design_max_delta(WALK, 0.3, **keywords)
    assert caught[0].filename == __file__
    without = {key: value for key, value in keywords.items() if key != name}
    assert design.delta == cs.design_max_delta(WALK, 0.3, **without).delta


@pytest.mark.parametrize(
    ("name", "value"), [("burst", 2), ("max_lost", 2), ("max_slew", 1), ("P0", 1)]
)
def test_a_simulation_does_too(name, value):
    with pytest.warns(UserWarning, match=f"^{name} has no effect"):
        cs.simulate(cs.design_observer(WALK, 0.1), steps=10, **{name: value})


def test_what_has_an_effect_and_a_valid_seed_draw_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cs.design_max_delta(TWO_SENSORS, 0.3, seed=1, costs=[1, 2], mean_step=0.1)
        design = cs.design_max_delta(PAPER, 0.2, max_slew=0.01, delay=1, max_lost=1)
        cs.simulate(design, steps=10)
        cs.validate(design, **QUICK)
        cs.compare(WALK, 0.3, schemes=["worst_case", "model"], max_slew=0.05, delay=1, **QUICK)


def test_a_link_its_dict_and_its_short_forms_agree():
    fields = {"loss": 0.2, "burst": 2, "delay": 1, "min_interval": 2, "max_interval": 30}
    answers = []
    for form in (fields, {"link": fields}, {"link": cs.Link(**fields)}):
        design = cs.design_max_delta(WALK, 0.4, sensor="adaptive", **form)
        run = cs.simulate(
            WALK, cs.SendOnDelta(0.25), cs.EventKalman(), steps=3000, seed=0, traces=True, **form
        )
        intervals = np.diff(np.flatnonzero(run.traces.sent))
        assert (intervals.min(), intervals.max()) == (2, 30)
        report = cs.validate(design, stress=False, **QUICK, **form)
        (row,) = cs.compare(WALK, 0.4, schemes="adaptive", **QUICK, **form).outcomes
        assert (design.link, row.trigger.delta) == (cs.Link(**fields), design.delta)
        answers.append((design.delta, run.rms, report.rms, row.rms))
    assert len(set(answers)) == 1
    with pytest.raises(cs.InputError, match="both in link and on its own"):
        cs.design_max_delta(WALK, 0.4, link=cs.Link(loss=0.1), loss=0.2)


def test_a_note_is_a_string_that_keeps_its_code():
    (note, *_) = cs.design_max_delta(TWO_SENSORS, 0.3).notes
    for each in (note, copy.deepcopy(note), pickle.loads(pickle.dumps(note))):
        assert isinstance(each, str)
        assert (each, each.code) == (str(note), "local_optimum")

"""A kind of sensor needs one class, its trigger, and a line in the register."""

from dataclasses import dataclass

import pytest
from plants import PAPER

import codesign as cs
from codesign.model.sensor import Sensor
from codesign.schemes.register import SENSORS
from codesign.studies.schemes import CERTIFIED_SCHEMES, SCHEMES


@dataclass(frozen=True, eq=False, init=False)
class CautiousTrigger(cs.SendOnDelta):
    def _sensor(self, method, link):
        return Cautious(method, link)


class Cautious(Sensor):
    name, ability, needs = "cautious", "is cautious", "caution"
    trigger_type = CautiousTrigger

    def trigger(self, settings):
        return CautiousTrigger(settings.thresholds)

    def own_assumptions(self):
        return ("The sensor is cautious.",)


def test_it_is_designed_saved_printed_and_compared(monkeypatch, tmp_path):
    monkeypatch.setitem(SENSORS, Cautious.name, Cautious)
    for table in (SCHEMES, CERTIFIED_SCHEMES):  # which are filled from the register on import
        monkeypatch.setitem(table, "cautious", Cautious.schemes()["cautious"])
    cs.design_max_delta(PAPER, cs.Rms(0.15), sensor="cautious").save(tmp_path / "design.json")
    assert "The sensor is cautious." in str(cs.load_design(tmp_path / "design.json"))
    found = cs.compare(PAPER, 0.2, schemes=["cautious"], seed=0, max_steps=100_000)
    assert found.outcomes[0].trigger.delta == pytest.approx(0.0783, rel=1e-3)
    assert "caution" in str(found)

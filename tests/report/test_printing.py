import pytest
from plants import PAPER

import codesign as cs


def test_a_design_shows_threshold_gains_promise_and_worst_case():
    design = cs.design_max_delta(PAPER, 0.2)
    for text in (" ".join(str(design).split()), design._repr_html_()):
        for part in ("Delta = 0.1356", "L0", "L1", "Certified", "Delta/sqrt(3)", "worst_case_rms"):
            assert part in text


@pytest.mark.parametrize("method", ["mean_square", "kalman"])
def test_uncertified_designs_do_not_read_as_guarantees(method):
    design = cs.design_max_delta(PAPER, 0.2, method=method)
    assert "not a guarantee" in design.promise.statement
    assert "Certified" not in str(design)


def test_names_stay_text():
    design = cs.design_max_delta(PAPER.replace(outputs=["<script>\n\x1b[2J"]), 0.2)
    assert "<script>" not in design._repr_html_()
    assert "&lt;script&gt;" in design._repr_html_()
    assert r"<script>\n\x1b[2J: Delta" in str(design)

import numpy as np
import pytest
from matplotlib.figure import Figure
from plants import PAPER

import codesign as cs

PLANT = PAPER.replace(dt=0.5, outputs=[r"$\oops$"], states=["_a", "b"])
RESULT = cs.simulate(PLANT, cs.SendOnDelta(0.05), cs.EventKalman(), steps=200, seed=0, traces=True)


def drawn(plot):
    ax = plot(RESULT, Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_the_plots_show_the_run():
    run = RESULT.traces
    events = np.flatnonzero(run.sent[0])
    sent = next(line for line in drawn(cs.plot_signal).lines if line.get_label() == "sent")
    np.testing.assert_array_equal(sent.get_xydata(), np.c_[events / 2, run.y[0, events]])
    np.testing.assert_array_equal(drawn(cs.plot_intervals).lines[0].get_ydata(), np.diff(events))
    errors = drawn(cs.plot_error)
    np.testing.assert_array_equal(errors.lines[1].get_ydata(), (run.x - run.xhat)[0, :, 1])
    assert len(errors.get_legend().texts) == 2


def test_a_plot_needs_traces():
    with pytest.raises(cs.InputError, match="traces=True"):
        cs.plot_signal(cs.simulate(PAPER, cs.Periodic(), cs.EventKalman(), steps=5))

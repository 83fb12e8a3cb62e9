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


def plotted(trigger, estimator, **scenario):
    run = cs.simulate(PLANT, trigger, estimator, steps=200, seed=0, traces=True, **scenario)
    ax = cs.plot_signal(run, Figure().subplots())
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    return run.traces, lines, [band.get_paths()[0].vertices[:, 1] for band in ax.collections]


def test_a_late_message_is_drawn_where_it_left_and_not_as_lost():
    run, lines, _ = plotted(cs.SendOnDelta(0.05), cs.EventKalman(), delay=3, loss=1, max_lost=1)
    times = np.flatnonzero(run.sent[0]) / 2
    np.testing.assert_array_equal(lines["sent"][:, 0], times[::2])
    np.testing.assert_array_equal(lines["lost"][:, 0], times[1::2])


def test_an_adaptive_sensors_band_moves_and_a_clock_has_none():
    run, _, (band,) = plotted(cs.AdaptiveTrigger(0.03, horizon=10), cs.EventKalman())
    assert np.ptp(run.threshold) > 0.01
    assert np.isin((run.reference + run.threshold)[0, 1:], band).all()
    assert plotted(cs.Periodic(5), cs.EventKalman())[2] == []


def test_a_model_sensor_is_drawn_by_its_gap():
    run, lines, (band,) = plotted(cs.ModelTrigger(0.1, [1, 2]), cs.ModelPredictor())
    np.testing.assert_array_equal(lines["gap"][:, 1], run.deviation[0, :, 0])
    assert (lines["sent"][1:, 1] > 0.1).all()
    assert (band.min(), band.max()) == (0, run.threshold.max())


def test_the_trade_off_marks_the_clock_and_messages_of_several_numbers():
    comparison = cs.compare(PAPER, 0.2, schemes=["periodic", "model_white"], seed=0)
    ax = cs.plot_trade_off(comparison, Figure().subplots())
    lines = {line.get_label(): line.get_xdata()[0] for line in ax.lines if len(line.get_xdata())}
    assert lines["the clock's rate"] == pytest.approx(2.63, rel=0.06)
    assert lines["model_white (2 numbers each)"] == 100 * comparison.of("model_white")[0].rate

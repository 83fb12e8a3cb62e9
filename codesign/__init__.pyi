# The public names. Editors read this file, and so does __init__.py.

from .api.designing import design_fleet, design_max_delta, design_observer
from .api.recordings import estimate_noise, fit_plant, replay
from .api.simulating import simulate
from .devices.c_export import export_c
from .devices.export import Export
from .devices.settings import export_settings
from .errors import (
    CodesignError,
    DivergenceError,
    InfeasibleError,
    InputError,
    SolverError,
    UndetectableError,
)
from .files.design_reader import load_design
from .files.problem_file import ProblemFile, load_problem
from .logs.reader import read_log
from .model.design import Design, StochasticDesign
from .model.estimators import (
    EventKalman,
    GainScheduledObserver,
    IntermittentKalman,
    ModelPredictor,
    TrendKalman,
    TruncatedKalman,
)
from .model.log import Log
from .model.plant import Plant
from .model.promise import Promise
from .model.statistics import scaling_table
from .model.triggers import AdaptiveTrigger, ModelTrigger, Periodic, SendOnDelta, StochasticTrigger
from .receiver.estimator import StreamEstimator
from .report.plots import plot_error, plot_intervals, plot_signal, plot_trade_off
from .simulation.online import OnlineEstimator, OnlineSensor
from .simulation.result import SimulationResult
from .studies.calibration.triggers import design_for_rate, design_timeouts
from .studies.choice import SensorChoice, choose_sensor
from .studies.comparison import Comparison, compare, trade_off
from .studies.replay import Replay
from .studies.validation.report import Validation, validate
from .synthesis.baselines.stochastic import covariance_bounds, design_stochastic, rate_bounds
from .version import __version__

__all__ = [
    "AdaptiveTrigger",
    "CodesignError",
    "Comparison",
    "Design",
    "DivergenceError",
    "EventKalman",
    "Export",
    "GainScheduledObserver",
    "InfeasibleError",
    "InputError",
    "IntermittentKalman",
    "Log",
    "ModelPredictor",
    "ModelTrigger",
    "OnlineEstimator",
    "OnlineSensor",
    "Periodic",
    "Plant",
    "ProblemFile",
    "Promise",
    "Replay",
    "SendOnDelta",
    "SensorChoice",
    "SimulationResult",
    "SolverError",
    "StochasticDesign",
    "StochasticTrigger",
    "StreamEstimator",
    "TrendKalman",
    "TruncatedKalman",
    "UndetectableError",
    "Validation",
    "__version__",
    "choose_sensor",
    "compare",
    "covariance_bounds",
    "design_fleet",
    "design_for_rate",
    "design_max_delta",
    "design_observer",
    "design_stochastic",
    "design_timeouts",
    "estimate_noise",
    "export_c",
    "export_settings",
    "fit_plant",
    "load_design",
    "load_problem",
    "plot_error",
    "plot_intervals",
    "plot_signal",
    "plot_trade_off",
    "rate_bounds",
    "read_log",
    "replay",
    "scaling_table",
    "simulate",
    "trade_off",
    "validate",
]

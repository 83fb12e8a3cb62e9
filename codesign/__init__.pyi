# The public names. Editors read this file, and so does __init__.py.

from .api.comparing import choose_sensor, compare, trade_off, validate
from .api.designing import design_fleet, design_max_delta, design_observer
from .api.recordings import estimate_noise, fit_plant, replay
from .api.simulating import simulate
from .api.tuning import tune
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
from .model.budgets import ControlCost, Rate, Rms, Within
from .model.design import Design
from .model.link import Link
from .model.log import Log
from .model.plant import Plant
from .model.promise import Promise
from .model.radio import LoRaWAN
from .model.statistics import scaling_table
from .receiver.codec import Codec
from .receiver.estimator import StreamEstimator
from .report.plots import plot_error, plot_intervals, plot_signal, plot_trade_off
from .schemes.adaptive import AdaptiveTrigger
from .schemes.deadband import SendOnDelta
from .schemes.estimators import (
    EventKalman,
    GainScheduledObserver,
    IntermittentKalman,
    TrendKalman,
    TruncatedKalman,
)
from .schemes.model_based import ModelPredictor, ModelTrigger
from .schemes.rivals import Periodic, StochasticDesign, StochasticTrigger
from .simulation.online import OnlineEstimator, OnlineSensor
from .simulation.result import SimulationResult
from .studies.calibration.triggers import design_for_rate, design_timeouts
from .studies.choice import SensorChoice
from .studies.comparison import Comparison
from .studies.replay import Replay
from .studies.validation.report import Validation
from .synthesis.baselines.stochastic import covariance_bounds, design_stochastic, rate_bounds
from .version import __version__

__all__ = [
    "AdaptiveTrigger",
    "Codec",
    "CodesignError",
    "Comparison",
    "ControlCost",
    "Design",
    "DivergenceError",
    "EventKalman",
    "Export",
    "GainScheduledObserver",
    "InfeasibleError",
    "InputError",
    "IntermittentKalman",
    "Link",
    "LoRaWAN",
    "Log",
    "ModelPredictor",
    "ModelTrigger",
    "OnlineEstimator",
    "OnlineSensor",
    "Periodic",
    "Plant",
    "ProblemFile",
    "Promise",
    "Rate",
    "Replay",
    "Rms",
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
    "Within",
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
    "tune",
    "validate",
]

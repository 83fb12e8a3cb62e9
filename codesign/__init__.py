"""Send-on-delta thresholds and observers that keep a remote state estimate within budget."""

from .model.errors import (
    CodesignError,
    DivergenceError,
    InfeasibleError,
    InputError,
    SolverError,
    UndetectableError,
)
from .model.estimators import (
    EventKalman,
    GainScheduledObserver,
    IntermittentKalman,
    TrendKalman,
    TruncatedKalman,
)
from .model.plant import Plant
from .model.statistics import scaling_table
from .model.triggers import Periodic, SendOnDelta, StochasticTrigger
from .simulation.batch import simulate
from .simulation.online import OnlineEstimator, OnlineSensor
from .simulation.result import SimulationResult
from .methods import design_fleet, design_max_delta, design_observer
from .studies.comparison import compare, trade_off
from .studies.validation import validate
from .studies.tuning import design_for_rate, design_timeouts
from .synthesis.stochastic import covariance_bounds, design_stochastic, rate_bounds

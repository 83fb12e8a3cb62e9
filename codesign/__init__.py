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

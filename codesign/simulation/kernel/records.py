"""The constants, records and tuples that the compiled code works on.

What belongs to one sensor is a field of a record, since compiling takes longer with each array.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Records = NDArray[np.void]

# A trigger's rule and its reference, and how an estimator reads silence.
CLOCK, BAND, ADAPTIVE, MODEL, GAUSSIAN = range(5)
ZERO, PREDICTION, LAST, SCALED_LAST = range(4)
FIXED_GAIN, RUN_MODEL, IGNORE, EVENT, TRUNCATED = range(5)
# The rows of `State.x`: the true state, the estimate, and a sensor node's copy of that estimate
# and its own filter.
PLANT, RECEIVER, COPY, NODE = range(4)
# The rows of `Scheme.gains`.
SILENT_GAIN, RECEIVED_GAIN, SENSOR_GAIN = range(3)
# The stages of a step, as bits. Online use runs a few of them at a time.
FORECAST, SENSE, CORRECT, PREDICT = (1 << bit for bit in range(4))
WHOLE_STEP = FORECAST | SENSE | CORRECT | PREDICT

NEVER = np.inf  # the age of a sensor that has not been heard
# Rows are padded to a multiple of this, and aligned, to fill whole vector instructions.
VECTOR_WIDTH = 4
# From this size on, a step in coordinates that make A banded beats two calls to BLAS.
BANDED_STATES = 16
# A variance over the square of this, in units of what the sensors resolve, counts as diffuse.
DIFFUSE_RATIO = 1e3
# A sum this much smaller than its terms is rounding, which must not pass for a faint reading.
CANCELLED = 1e-12


def _floats(*names: str) -> list[tuple[str, type]]:
    return [(name, float) for name in names]


SETTING = np.dtype(_floats("y0", "delta", "min_interval", "max_interval", "horizon", "min_slope"))
# One end's memory of the link: the last value that passed, and the steps since.
_MEMORY = _floats("last", "age", "reference")
SENDER = np.dtype(_MEMORY + _floats("y", "previous_y", "deviation", "threshold", "level"))
LISTENER = np.dtype(
    _MEMORY + _floats("innovation", "variance", "diffuse_variance", "fitted", "slope")
)
# `loss` is the chance of losing a message after one that arrived, and `loss_again` after a loss.
LINK = np.dtype([*_floats("loss", "loss_again", "max_lost", "lost_in_row"), ("delay", np.int64)])
# A row of `Filter.directions`, measured with extra variance or known to lie within a band.
READING = np.dtype([("direction", np.int64), *_floats("extra", "band")])
COUNTERS = np.dtype([("step", np.int64), ("diffuse_rank", np.int64)])
TALLY = np.dtype(_floats("sent", "deviation_square", "step_size"))
SAMPLE = np.dtype(
    _floats("y", "reference", "deviation", "threshold", "prediction", "variance")
    + [(name, bool) for name in ("sent", "lost", "received")],
    align=True,
)


class Dynamics(NamedTuple):
    """The plant. As states are rows, A and Bu are transposed, and A's rows are padded.

    `feedback` has no rows if it is unused.
    """

    A_T: Array
    Bu_T: Array
    C: Array
    D: Array
    feedback: Array
    has_feedthrough: bool


class Scheme(NamedTuple):
    """What sensor and estimator agree on.

    `norm` is F with FᵀF = Y for a stochastic trigger, and W for a model trigger. `gains` holds
    each gain transposed.
    """

    rule: int
    reference: int
    silence: int
    strict: bool
    cap: float
    settings: Records
    norm: Array
    table: Array
    gains: Array


class Filter(NamedTuple):
    """A Kalman filter's model, in the coordinates z of its covariance, with x = zᵀ `basis`.

    `transition` is [A; C A], which takes z to the next (z, y), and `noise` is the covariance that
    this adds. `basis` is empty if z is x. Otherwise A has one diagonal below the main one and
    `band` above it, and `transition` is A alone. A reading measures one of the `directions` in y.
    `resolution` is the change in each state that the sensors would just notice. `transition_T`,
    `noise` and `basis` are padded to the width of `Belief.joint`, which is square.
    """

    A: Array
    transition: Array
    transition_T: Array
    noise: Array
    basis: Array
    C: Array
    directions: Array
    resolution: Array
    band: int
    symmetrise_always: bool


class Belief(NamedTuple):
    """The covariance of (z, y), which is `joint` + UᵀU for the live rows U of `diffuse`.

    `shift` is what this step's readings have added to the mean. The rest is working space.
    """

    joint: Array
    diffuse: Array
    shift: Array
    cross: Array
    product: Array
    readings: Records


class State(NamedTuple):
    """What changes in a run. `outputs` holds the y that each row of `x` implies.

    NaN in `message` is silence. `in_flight` is a ring of the messages that are under way.
    """

    x: Array
    next_x: Array
    outputs: Array
    u: Array
    message: Array
    in_flight: Array
    senders: Records
    links: Records
    listeners: Records
    counters: Records


class Block(NamedTuple):
    """A stretch of signals, time first. One with no rows is switched off.

    With no `disturbance` (Bw w) there is no plant, and `v` is the measurement itself. `chance`
    decides a stochastic trigger, and `luck` a loss.
    """

    disturbance: Array
    v: Array
    u: Array
    chance: Array
    luck: Array


class Totals(NamedTuple):
    """Sums over steps. `deviance`, unless empty, is −2 log likelihood of the readings."""

    prior: Array
    posterior: Array
    state_square: Array
    tallies: Records
    deviance: Array


class History(NamedTuple):
    """One row per step of a block. All but `error`, x − x̂, are switched off together."""

    error: Array
    x: Array
    xhat: Array
    u: Array
    samples: Records


class Work(NamedTuple):
    """Everything that one call of the compiled loop takes."""

    dynamics: Dynamics
    scheme: Scheme
    filter: Filter
    belief: Belief
    state: State
    block: Block
    totals: Totals
    history: History
    stages: int

"""The constants, records and tuples that the compiled code works on.

What belongs to one sensor is a field of a record, since compiling takes longer with each array.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Records = NDArray[np.void]

# A trigger's rule and its reference, and how an estimator reads silence.
RULES = ("clock", "band", "adaptive", "model", "gaussian", "own")
CLOCK, BAND, ADAPTIVE, MODEL, GAUSSIAN = range(5)
REFERENCES = ("zero", "prediction", "last", "scaled_last")
ZERO, PREDICTION, LAST, SCALED_LAST = range(4)
SILENCES = ("fixed_gain", "run_model", "own", "ignore", "event", "truncated")
FIXED_GAIN, RUN_MODEL, OWN, IGNORE, EVENT, TRUNCATED = range(6)
# The rows of `State.x`: the true state, the estimate, and a sensor node's copy of that estimate
# and its own filter.
PLANT, RECEIVER, COPY, NODE = range(4)
# The rows of `State.vectors`.
PRESENT, GAP, SCRATCH = range(3)
# The rows of `Scheme.gains`.
SILENT_GAIN, RECEIVED_GAIN, SENSOR_GAIN = range(3)
# The stages of a step, as bits. Online use runs a few of them at a time.
FORECAST, SENSE, CARRY, CORRECT, ACT, PREDICT = (1 << bit for bit in range(6))
WHOLE_STEP = FORECAST | SENSE | CARRY | CORRECT | ACT | PREDICT

NEVER = np.inf  # the age of a sensor that has not been heard
# On a lossy link, a gap below this part of the allowance is not worth a message, since that would
# repay next to nothing. A sensor that is deeper in debt than its cap sends all the same.
LEAST_LEVEL = 0.1
# A ledger of chances has a long horizon and no spikes to ride out, so its limit is lower.
TOLERANCE_DEBT = 1.0
# A probe with no sample for this part of the node's heartbeat is taken for dead.
DEAD_SHARE = 0.5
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


SETTING = np.dtype(
    _floats(
        "y0", "delta", "min_interval", "max_interval", "min_slope", "again", "is_read", "is_row"
    )
)
# `allowance` is σ² and `level` is D. `size` decides, and `cost` is booked. They differ only with a
# `price`, which is the cost of a step outside the `tolerance`.
ACCOUNT = np.dtype(
    _floats("allowance", "horizon", "level", "size", "cost", "price", "tolerance", "own_rms")
)
# One end's memory of the link: the last value that passed, and the steps since.
_MEMORY = _floats("last", "age", "reference")
SENDER = np.dtype(
    _MEMORY + _floats("y", "previous_y", "deviation", "threshold", "unsent", "repeats", "unsampled")
)
LISTENER = np.dtype(
    _MEMORY + _floats("innovation", "variance", "diffuse_variance", "fitted", "slope")
)
LINK = np.dtype([("lost_in_row", np.int64), ("delay", np.int64)])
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

    `mismatch` takes (x, u, 1) to what the true plant adds to the model's next x, and then to its y.
    For a receiver with a delay of d, `ahead` holds Aᵈ and then Aⁱ Bu for i < d, each transposed.
    These two and `feedback` have no rows if they are unused.
    """

    A_T: Array
    Bu_T: Array
    C: Array
    D: Array
    feedback: Array
    mismatch: Array
    ahead: Array
    has_feedthrough: bool


class Scheme(NamedTuple):
    """What sensor and estimator agree on.

    `norm` is F with FᵀF = Y for a stochastic trigger, and W for a model trigger. `gains` holds
    each gain transposed. `odds` are those that a ledger allows for if it `is_lossy`, and
    `loss_chances` the link's own. `grid` has a row (lowest value, step, top code) for each number
    that is rounded. With `is_whole`, a message is lost or kept as one.
    """

    rule: int
    reference: int
    silence: int
    strict: bool
    is_whole: bool
    is_lossy: bool
    cap: float
    settings: Records
    norm: Array
    table: Array
    gains: Array
    odds: Array
    loss_chances: Array
    grid: Array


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
    `memory` is a ledger's, and has no rows if the receiver surely holds the newest message. A
    receiver with a delay keeps a ring of `inputs`; its row of `x` then lies in the past, and its
    estimate of the present is the first row of `vectors`.
    """

    x: Array
    next_x: Array
    outputs: Array
    u: Array
    message: Array
    in_flight: Array
    vectors: Array
    inputs: Array
    memory: Array
    accounts: Records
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
    """Sums over steps."""

    prior: Array
    posterior: Array
    state_square: Array
    tallies: Records


class History(NamedTuple):
    """One row per step of a block. All but `error` are switched off together.

    `error` is x − x̂, and if it is wide enough then x and u.
    """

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

"""A Kalman filter's covariance: its coordinates, its start, and reading it back."""

from typing import NamedTuple

import numpy as np
import scipy

from ..errors import SolverError
from ..model.plant import Plant, state_noise
from ..model.scenario import Scenario
from ..model.statistics import full_rate_kalman, settled_prior
from ..numerics.arrays import Array
from ..numerics.equations import noise_factor, short_gramian, spectral_radius
from .kernel import records
from .kernel.records import Belief, Filter, Scheme
from .layout import padded, padded_width, writable

# The coordinates of A's modes multiply P's rounding by up to their condition number squared.
MAX_CONDITION = 1e3
# A change of basis mixes the states, so P0 must be within this factor of the error's usual size.
MAX_START_RATIO = 1e3
# With a mode that grows faster than this, P's asymmetry matters within a few steps.
FAST_GROWTH = 1.2
# Stands for the variance of an output with no noise at all.
LEAST_NOISE = 1e-100


def initial_covariance(plant: Plant, scenario: Scenario) -> Array:
    """P before the first sample, which allows for a starting error that the scenario states."""
    if scenario.P0 is not None:
        return scenario.P0
    error = np.zeros(plant.n_states)
    if scenario.xhat0 is not None:
        error += scenario.xhat0
    if scenario.x0 is not None:
        error -= scenario.x0
    return settled_prior(plant) + np.diag(error**2)


class BandedForm(NamedTuple):
    """The plant's A is V `A` V⁻¹."""

    A: Array
    V: Array
    inverse: Array


class KalmanStart:
    """What every Kalman filter on one plant and from one P0 has in common."""

    def __init__(self, plant: Plant, P0: Array) -> None:
        n, m = plant.n_states, plant.n_sensors
        A, C, H, factor = plant.A, plant.C, state_noise(plant), noise_factor(P0)
        basis: Array = np.zeros((0, n))
        resolution = _resolution(A, C, H, plant.R)
        is_diffuse = (np.sqrt(np.abs(np.diag(P0))) > records.DIFFUSE_RATIO * resolution).any()
        if n >= records.BANDED_STATES and not is_diffuse and (form := _banded_form(plant, P0)):
            A, V, inverse = form
            basis, C, factor = V.T, C @ V, inverse @ factor
            H, P0 = inverse @ H @ inverse.T, factor @ factor.T
        width = padded_width(n + m)
        transition = padded(A, width, width) if len(basis) else writable(np.vstack((A, C @ A)))
        rows, columns = np.nonzero(A)
        self._filter = Filter(
            A=writable(A),
            transition=transition,
            transition_T=padded(transition.T, width, width),
            noise=padded(_with_outputs(H, C, plant.R), n + m, width),
            basis=padded(basis, len(basis), width),
            C=writable(C),
            directions=np.eye(m),
            resolution=resolution,
            band=int(np.max(columns - rows, initial=0)),
            symmetrise_always=spectral_radius(A) > FAST_GROWTH,
        )
        narrow, wide = (np.zeros((n, n)), factor.T) if is_diffuse else (P0, np.zeros((0, n)))
        self._joint = padded(_with_outputs(narrow, C, plant.R), width, width)
        self._diffuse = padded(
            np.hstack((wide, _product_without_rounding(wide, C.T))), len(wide), width
        )

    def filter(self, scheme: Scheme) -> Filter:
        if scheme.rule != records.GAUSSIAN:
            return self._filter
        return self._filter._replace(directions=np.vstack((self._filter.directions, scheme.norm)))

    def belief(self) -> Belief:
        (m, n), width = self._filter.C.shape, self._joint.shape[1]
        return Belief(
            joint=self._joint.copy(),
            diffuse=self._diffuse.copy(),
            shift=np.zeros(width),
            cross=np.zeros(width),
            product=np.zeros((width if len(self._filter.basis) else n, width)),
            readings=np.zeros(m, records.READING),
        )


def no_kalman() -> tuple[Filter, Belief]:
    """Empty arrays of the right types, for an estimator that has no covariance."""
    table, row = np.zeros((0, 0)), np.zeros(0)
    return (
        Filter(table, table, table, table, table, table, table, row, 0, False),
        Belief(table, table, row, row, table, np.zeros(0, records.READING)),
    )


def in_plant_coordinates(model: Filter, P: Array) -> Array:
    """The covariance of x, from one that the compiled filter holds."""
    n = len(model.A)
    P = P[:n, :n]
    if len(model.basis):
        P = model.basis[:, :n].T @ P @ model.basis[:, :n]
    return (P + P.T) / 2


def _banded_form(plant: Plant, P0: Array) -> BandedForm | None:
    """A's real modal form if that is well conditioned, and else its real Schur form.

    Both are taken with each state in units of its error, so that mixing them loses no digits.
    A plant whose error never settles has no such units.
    """
    try:
        scale = np.sqrt(np.abs(np.diag(full_rate_kalman(plant).prior)))
        if not (np.sqrt(np.abs(np.diag(P0))) < MAX_START_RATIO * scale).all():
            return None
        A = plant.A * scale / scale[:, None]
        banded, V = scipy.linalg.cdf2rdf(*np.linalg.eig(A))
        if not np.linalg.cond(V) <= MAX_CONDITION:
            banded, V = scipy.linalg.schur(A)
    except (SolverError, np.linalg.LinAlgError):
        return None
    return BandedForm(banded, V * scale[:, None], np.linalg.inv(V) / scale)


def _resolution(A: Array, C: Array, H: Array, R: Array) -> Array:
    """The change in each state that moves the outputs by their noise. Infinite if none does."""
    noise = np.where(np.diag(R) > 0, np.diag(R), np.diag(C @ H @ C.T))
    noise = np.maximum(noise, LEAST_NOISE)
    information = np.abs(np.diag(short_gramian(A.T, C.T @ (C / noise[:, None]))))
    with np.errstate(divide="ignore"):
        return information**-0.5


def _with_outputs(P: Array, C: Array, R: Array) -> Array:
    """The covariance of (x, C x + v)."""
    cross = C @ P
    return np.vstack((np.hstack((P, cross.T)), np.hstack((cross, cross @ C.T + R))))


def _product_without_rounding(left: Array, right: Array) -> Array:
    product = left @ right
    return np.where(np.abs(product) > records.CANCELLED * np.abs(left) @ np.abs(right), product, 0)

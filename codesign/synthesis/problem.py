"""A design problem, and the natural sizes of its signals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import SolverError
from ..model.plant import Plant
from ..model.sensor import Sensor
from ..model.statistics import UNIFORM, open_loop_rms, silent_kalman, weighted_rms
from ..numerics.arrays import Array
from ..numerics.balancing import ratio_or_zero, root_diagonal
from ..numerics.equations import noise_factor, short_gramian

# An output that the disturbances move by less than this part of its sensitivity is undisturbed.
UNDISTURBED = 1e-6
# No measurement error counts as less than this part of the output's scale.
LEAST_LEVEL = 1e-7


@dataclass(frozen=True)
class Problem:
    """A plant, the error weights W and, unless the allowances are given, the budget.

    An allowance σ is the RMS that a sensor's unsent deviation may have. The other fields say
    what a certificate must know of the sensor and the link:

    - `link_deviation` adds to each σ, whatever the threshold.
    - `worst_case_ratio` times σ is the most that the deviation's RMS can be.
    - `is_exact_on_reception` says that a message leaves no deviation, so L1 may differ from L0.
    - `mean_step` is each output's mean step in the units of σ, for the mean-square certificate.

    With `regularisation`, gains are sought as if every state and sensor had at least that part of
    the noise that reaches it. With `via_schur_form` they are sought in the states of A's Schur
    form, whose powers keep their poles where a companion form's do not. The check is unchanged.
    With a `gain`, only its certificate is sought.
    """

    plant: Plant
    W: Array
    budget: float | None = None
    link_deviation: Array | float = 0.0
    worst_case_ratio: float = 1.0
    is_exact_on_reception: bool = False
    mean_step: Array | float = 1.0
    regularisation: float = 0.0
    via_schur_form: bool = False
    gain: Array | None = None

    def kalman_rms(self, deviations: Array) -> float:
        """The Kalman filter's error, with white noise of this RMS added to the sensors'."""
        if np.isinf(deviations).all():
            return open_loop_rms(self.plant, self.W)
        return weighted_rms(self.W, silent_kalman(self.plant, deviations / UNIFORM).posterior)

    def is_below_kalman(self, allowances: Array) -> bool:
        """Whether the budget is. White noise is one of the signals that a certificate covers."""
        try:
            return self.kalman_rms(allowances + self.link_deviation) > (self.budget or math.inf)
        except (SolverError, np.linalg.LinAlgError):
            return False

    @cached_property
    def noise_factor(self) -> Array:
        return noise_factor(self.plant.Q)

    @cached_property
    def B(self) -> Array:
        """The disturbance's input matrix, for channels of unit power."""
        return self.plant.Bw @ self.noise_factor

    @cached_property
    def controllability_gramian(self) -> Array:
        """From the disturbances, over a finite horizon."""
        return diffusion_gramian(self.plant.A, self.B)

    @cached_property
    def error_scale(self) -> float:
        """The budget, or failing that an error that this plant's noise could cause."""
        if self.budget is not None:
            return self.budget
        from_sensors = float(np.linalg.norm(ratio_or_zero(self.plant.v_rms, self._sensitivity)))
        return self._open_loop_error or from_sensors or 1.0

    @cached_property
    def output_scale(self) -> Array:
        """The change in each output that goes with an error of `error_scale`."""
        C, v_rms = self.plant.C, self.plant.v_rms
        output_rms = root_diagonal(C @ self.controllability_gramian @ C.T)
        per_error = ratio_or_zero(output_rms, np.array(self._open_loop_error))
        is_disturbed = per_error > UNDISTURBED * self._sensitivity
        per_error = np.where(is_disturbed, per_error, self._sensitivity)
        return np.where(per_error > 0, per_error * self.error_scale, np.where(v_rms > 0, v_rms, 1))

    @cached_property
    def least_level(self) -> Array:
        """The least measurement error that gains are sought for."""
        C = self.plant.C
        output_rms = root_diagonal(C @ short_gramian(self.plant.A, self.B @ self.B.T) @ C.T)
        scale = np.minimum(self.output_scale, np.where(output_rms > 0, output_rms, np.inf))
        return np.maximum(LEAST_LEVEL * scale, self.regularisation * output_rms)

    @cached_property
    def _open_loop_error(self) -> float:
        return float(np.sqrt(abs(np.sum(self.W @ self.controllability_gramian * self.W))))

    @cached_property
    def _sensitivity(self) -> Array:
        """The change in each output, per unit of the weighted error that the same state causes."""
        error_per_state = root_diagonal(diffusion_gramian(self.plant.A.T, self.W.T))
        return np.linalg.norm(ratio_or_zero(self.plant.C, error_per_state), axis=1)


def sensor_problem(
    plant: Plant, W: Array, budget: float | None, sensor: Sensor, mean_step: Array
) -> Problem:
    return Problem(
        plant,
        W,
        budget,
        link_deviation=sensor.link_deviation,
        worst_case_ratio=1 / UNIFORM if sensor.assumes_even_deviation else 1,
        is_exact_on_reception=sensor.is_exact_on_reception,
        mean_step=sensor.spread * mean_step,
    )


def diffusion_gramian(A: Array, B: Array) -> Array:
    """The Gramian over the n² or so steps it takes to diffuse along n states."""
    return short_gramian(A, B @ B.T, 2 * len(A).bit_length() + 2)

"""Prove or refute what a design promises, with none of the code that made it."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

import codesign as cs

from .loop import Loop, UncoveredScheme, error_loop
from .lower_bounds import any_noise_error, white_noise_error
from .precise import Matrix, high_precision, precise
from .upper_bounds import any_noise_bound, white_noise_bound

PROVED = "proved"
FALSE = "false certificate"
UNDECIDED = "undecided"
# A bound counts as proved if the checker's own is at most this part above it. Under white noise
# it holds a Kalman filter's variance, which a design knows only to floating-point accuracy.
TOLERANCES = {"any": 1e-9, "white": 1e-6}
TRIGGERS = {"deadband": "SendOnDelta", "adaptive": "AdaptiveTrigger", "model": "ModelTrigger"}


class Finding(NamedTuple):
    outcome: str
    detail: str = ""


def check_design(
    design: cs.Design,
    plant: cs.Plant,
    W: np.ndarray,
    options: dict[str, Any],
    basis: np.ndarray | None = None,
) -> Finding:
    """Check `rms_bound` and `worst_case_rms` for the plant, weights and options asked for.

    If a mode that nothing sees is a mix of states, `basis` is diagonal but for its direction.
    """
    sensor, noise = options.get("sensor", "deadband"), options.get("noise", "any")
    if design.promise.kind != "certified" or type(design.trigger).__name__ != TRIGGERS[sensor]:
        return Finding(FALSE, "the design is not of the kind asked for")
    even = sensor == "deadband" and options.get("method", "poly_quadratic") == "poly_quadratic"
    if not even and design.worst_case_rms == design.rms_bound:
        claims = [("rms_bound", design.certificate, False)]
    else:
        claims = [("rms_bound", design.certificate, even)]
        claims += [("worst_case_rms", design.worst_case_certificate or design.certificate, False)]
    for name, certificate, is_even in claims:
        with high_precision():
            try:
                loop = error_loop(design, plant, W, options, even=is_even)
            except UncoveredScheme as error:
                return Finding(FALSE, str(error))
            root = precise(certificate.root).reshape(-1, plant.n_states)
            if basis is not None:
                loop = loop.in_states(precise(basis))
                # P counts the hidden mode only through rounding, and any P may be tried.
                root = root @ precise(basis * (np.count_nonzero(basis, axis=0) == 1))
            finding = check_claim(loop, noise, certificate, root, getattr(design, name))
        if finding.outcome != PROVED:
            return Finding(finding.outcome, f"{name} {finding.detail}")
    return Finding(PROVED)


def check_claim(loop: Loop, noise: str, certificate: Any, root: Matrix, claimed: float) -> Finding:
    limit = claimed * (1 + TOLERANCES[noise])
    kept = loop.states_that_matter(root)
    upper = _upper_bound(loop.on_states(kept), noise, certificate, root[:, kept])
    if upper <= limit:
        return Finding(PROVED)
    loop = loop.on_states(loop.states_that_matter(loop.W))
    lower = any_noise_error(loop) if noise == "any" else white_noise_error(loop)
    detail = f"is {claimed:.10g}; the true bound lies between {lower:.10g} and {upper:.10g}"
    return Finding(FALSE if lower > limit else UNDECIDED, detail)


def _upper_bound(loop: Loop, noise: str, certificate: Any, root: Matrix) -> Decimal:
    shares = precise(certificate.shares)
    if noise == "white":
        return white_noise_bound(loop, root, shares[loop.used])
    factor = precise(certificate.noise_factor)
    channels = np.concatenate((np.ones(factor.shape[1], dtype=bool), loop.used, loop.used))
    return any_noise_bound(loop, root, factor, shares[channels])

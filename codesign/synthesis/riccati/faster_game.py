"""A gain for the white-noise certificate that settles sooner, at nearly the same bound."""

import numpy as np

from ...numerics.arrays import Array
from ...numerics.equations import riccati
from ..start_up import Loop, sped_up
from .mixed_norm import Game, Setting, solve_game

# The part of the allowed loss that goes to raising γ. The rest is for the game's value.
PRICE_SHARE = 0.8


def faster_game(setting: Setting, game: Game, powers: Array, slack_per_loss: float) -> Game | None:
    """None if there is no need or no way. Each part of loss allows a cost `slack_per_loss` more.

    The gain gets a correction: that of a Kalman filter for the error's own slow modes.
    """
    CA, deviation_share = setting.system.C @ setting.system.A, float(powers @ game.gamma)
    if not deviation_share > 0:
        return None
    spread = np.sqrt(np.sum(setting.kalman.factor**2, axis=1) + powers)
    spread = np.where(spread > 0, spread, 1)
    rows = CA / spread[:, None]

    def redesign(extra: Array, loss: float) -> Game | None:
        if (prior := riccati(game.F, rows.T @ rows, extra @ extra.T)) is None:
            return None
        innovations = rows @ prior @ rows.T + np.eye(len(rows))
        correction = game.F @ np.linalg.solve(innovations, rows @ prior).T
        L, allowed = game.L + correction / spread, loss * slack_per_loss
        trial = solve_game(setting, L, game.gamma * (1 + PRICE_SHARE * allowed / deviation_share))
        if trial is None or trial.value - game.value > (1 - PRICE_SHARE) * allowed:
            return None
        return trial

    return sped_up(Loop(game.F, rows), redesign, lambda trial: trial.F)

"""The sensors, the link and the receivers of the certified designs, written out plainly.

Nothing here shares code with the package. Signals are time first, and NaN in y is no sample.
"""

from typing import NamedTuple

import numpy as np


class Loop(NamedTuple):
    sent: np.ndarray
    received: np.ndarray
    xhat: np.ndarray
    unsent: np.ndarray


class Rule:
    """One sensor's decision: a fixed threshold, or an adaptive one if the trigger has a horizon."""

    def __init__(self, trigger, index):
        def setting(name, default=None):
            values = np.atleast_1d(getattr(trigger, name, default))
            return values[index % len(values)]

        self.delta, self.horizon, self.cap = map(setting, ("delta", "horizon", "cap"))
        self.shortest, self.longest = setting("min_interval", 1), setting("max_interval")
        self.square, self.last_step = self.delta**2, -np.inf

    def fires(self, step, distance):
        waited = step - self.last_step
        is_far = distance >= self.delta if self.horizon is None else distance**2 > self.square
        fires = waited >= self.longest or (is_far and waited >= self.shortest)
        if fires:
            self.last_step, distance = step, 0
        if self.horizon is not None:
            self.square += (self.delta**2 - distance**2) / self.horizon
            self.square = min(self.square, self.cap * self.delta**2)
        return fires


class Channel:
    """Delivers each message `delay` steps on, unless its step is marked in `lost`."""

    def __init__(self, delay, lost):
        self.delay, self.lost, self.due = delay, lost, {}

    def send(self, step, message):
        if not self.lost[step]:
            self.due[step + self.delay] = message

    def receive(self, step):
        return self.due.pop(step, None)


def closed_link(plant, trigger, estimator, y, u, lost=False, delay=0):
    """Both ends over these signals, where `lost` marks the steps whose messages are lost."""
    lost, delay = np.broadcast_to(lost, y.shape), np.broadcast_to(delay, plant.n_sensors)
    channels = [Channel(*pair) for pair in zip(delay, lost.T, strict=True)]
    run = Loop(
        *np.zeros((2, *y.shape), bool), np.zeros((len(y), plant.n_states)), np.zeros(y.shape)
    )
    scheme = _readings if hasattr(estimator, "L0") else _estimates
    scheme(plant, trigger, estimator, y, u - plant.u0, channels, run)
    return run


def _readings(plant, trigger, observer, y, u, channels, run):
    rules = [Rule(trigger, i) for i in range(plant.n_sensors)]
    x, copy = np.zeros((2, plant.n_states))
    last_sent, last_heard = np.zeros(plant.n_sensors), np.full(plant.n_sensors, np.nan)
    for k in range(len(y)):
        forecast, own = (plant.C @ state + plant.D @ u[k] + plant.y0 for state in (x, copy))
        reference, held = last_sent, last_heard
        if trigger.reference == "prediction":
            reference, held = forecast if trigger.gain is None else own, forecast.copy()
        deviation = y[k] - reference
        for i, (rule, channel) in enumerate(zip(rules, channels, strict=True)):
            if not np.isnan(y[k, i]) and rule.fires(k, abs(deviation[i])):
                run.sent[k, i], last_sent[i] = True, y[k, i]
                channel.send(k, y[k, i])
            if (message := channel.receive(k)) is not None:
                run.received[k, i], held[i] = True, message
        run.unsent[k] = np.where(run.sent[k], 0, deviation)
        innovation = np.where(np.isnan(y[k]) & ~run.received[k], np.nan, held - forecast)
        gain = np.where(run.received[k], observer.L1, observer.L0)
        run.xhat[k] = x + gain @ np.nan_to_num(innovation)
        x = plant.A @ run.xhat[k] + plant.Bu @ u[k]
        if trigger.gain is not None:
            copy = copy + trigger.gain @ np.where(run.sent[k], deviation, 0)
            copy = plant.A @ copy + plant.Bu @ u[k]


def _estimates(plant, trigger, _, y, u, channels, run):
    rule, link = Rule(trigger, 0), channels[0]
    W = np.eye(plant.n_states) if trigger.weights is None else trigger.weights
    node, copy, x = np.zeros((3, plant.n_states))
    for k in range(len(y)):
        innovation = y[k] - plant.y0 - plant.C @ node - plant.D @ u[k]
        node = node + trigger.gain @ np.nan_to_num(innovation)
        if rule.fires(k, np.linalg.norm(W @ (node - copy))):
            run.sent[k], copy = True, node
            link.send(k, node)
        if (message := link.receive(k)) is not None:
            run.received[k], x = True, message
        run.xhat[k], run.unsent[k] = x, np.linalg.norm(W @ (node - copy))
        node, copy, x = (plant.A @ state + plant.Bu @ u[k] for state in (node, copy, x))

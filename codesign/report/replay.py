"""How a replay reads when it is printed."""

import numpy as np

from ..phrases import counted
from ..studies.replay import Replay
from .tables import Table, labelled, tables


@tables.register
def replay_tables(replay: Replay) -> list[Table]:
    target = "the readings" if replay.design.measurement else "the full-rate estimate"
    rows = [*traffic_rows(replay), ("Distance", f"{replay.distance:.4g} RMS from {target}")]
    if replay.estimated_error is not None:
        rows.append(("Error", f"about {replay.estimated_error:.4g} RMS, with that estimate's own"))
    verdict = "fits" if replay.fits else "DOES NOT FIT" if replay.is_judged else "CANNOT SHOW"
    if replay.design.measurement is None:
        rows.append(("Noise", f"the log {verdict} the model's levels"))
    rows += labelled("Notes", replay.notes)
    return [Table(f"Replay of {replay.samples} samples", rows), sensor_table(replay)]


def traffic_rows(replay: Replay, in_flags: bool = False) -> list[tuple[str, str]]:
    """The design's messages beside the clock's, and the numbers in them where that differs."""
    design = replay.design
    sent, clock = f"{sum(replay.messages):,}", f"{sum(replay.clock_messages):,}"
    if design.trigger.sends_estimate:
        # A clock on the same node would put all its readings in one message too.
        messages, each = replay.messages[0], design.numbers_per_message
        sent = f"{messages:,} from the node ({counted(messages * each, 'number')}, {each} in each)"
        clock = f"{max(replay.clock_messages):,} ({counted(sum(replay.clock_messages), 'number')})"
    rows = [
        ("Messages", f"{sent}; {100 * replay.saving:.1f}% of the samples were not sent"),
        ("Clock", f"{clock} to get as near, sampling at a period of {replay.clock_period:,}"),
    ]
    if replay.advice is not None:
        rows.append(("Advice", replay.advice.in_flags if in_flags else replay.advice))
    return rows


def sensor_table(replay: Replay) -> Table:
    outputs = replay.design.plant.outputs
    deltas = replay.design.deltas
    deltas = np.full(1, np.linalg.norm(deltas)) if replay.design.trigger.sends_estimate else deltas
    columns = {
        "Delta": [f"{delta:.4g}" for delta in np.broadcast_to(deltas, len(outputs))],
        "Messages": map(str, replay.messages),
        "Clock": map(str, replay.clock_messages),
        "Missing": map(str, replay.missing),
        "Deviation RMS": [f"{deviation:.4g}" for deviation in replay.deviation_rms],
        "Largest slew": [f"{slew:.4g}" for slew in replay.max_slew],
        "Noise ratio": [f"{ratio:.3g}" for ratio in replay.noise_ratio],
    }
    return Table("", list(zip(outputs, *columns.values(), strict=True)), ("Sensor", *columns))

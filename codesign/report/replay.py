"""How a replay reads when it is printed."""

from ..studies.replay import Replay
from .tables import Table, labelled, tables


@tables.register
def replay_tables(replay: Replay) -> list[Table]:
    rows = [
        ("Saving", f"{100 * replay.saving:.1f}% of the samples were not sent"),
        ("Distance", f"{replay.distance:.4g} RMS from the full-rate estimate"),
        ("Noise", f"the log {'fits' if replay.fits else 'DOES NOT FIT'} the model's levels"),
        *labelled("Notes", replay.notes),
    ]
    header = ("Sensor", "Delta", "Messages", "Missing", "Deviation RMS", "Noise ratio")
    figures = (
        replay.design.deltas,
        replay.messages,
        replay.missing,
        replay.deviation_rms,
        replay.noise_ratio,
    )
    sensors = [
        (name, f"{delta:.4g}", str(sent), str(missing), f"{deviation:.4g}", f"{ratio:.3g}")
        for name, delta, sent, missing, deviation, ratio in zip(
            replay.design.plant.outputs, *figures, strict=True
        )
    ]
    return [Table(f"Replay of {replay.samples} samples", rows), Table("", sensors, header)]

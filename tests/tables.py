"""One invented signal, and the means to write it as any tool would."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import codesign as cs

FIXTURES = Path(__file__).parent / "fixtures" / "logs"
ROWS = 30
START = datetime(2026, 3, 4, 23, 45)
_walks = np.random.default_rng(0).normal(0, 0.05, (2, ROWS)).cumsum(axis=1)
ROOM, HUMIDITY = (21 + _walks[0]).round(2), (40 + _walks[1]).round(2)


def room(dt=60, unit="degC"):
    return cs.Plant(A=0.9, C=1, w_rms=1, v_rms=1, dt=dt, outputs="T", units={"T": unit})


def lines(template, rows=range(ROWS), dt=60):
    """The template filled in for each row. `y` is the signal, and `h` another."""
    filled = []
    for k in rows:
        t = START + timedelta(seconds=k * dt)
        fields = {
            "k": k,
            "n": k + 1,
            "s": k * dt,
            "ms": 1000 * k * dt + 1234,
            "minutes": k * dt / 60,
            "hours": k * dt / 3600,
            "t": t,
            "epoch": int((t - datetime(1970, 1, 1)).total_seconds()),
            "serial": (t - datetime(1899, 12, 30)) / timedelta(days=1),
            "y": ROOM[k],
            "comma": str(ROOM[k]).replace(".", ","),
            "fahrenheit": ROOM[k] * 1.8 + 32,
            "kelvin": ROOM[k] + 273.15,
            "h": HUMIDITY[k],
        }
        filled.append(template.format(**fields) + "\n")
    return "".join(filled)


def csv(times, *columns, header="Time (s),T"):
    rows = (",".join(map(str, row)) for row in zip(times, *columns, strict=True))
    return "\n".join((header, *rows)) + "\n"


def saved(folder, content, name="log.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path

from datetime import datetime, timedelta

import numpy as np
import pytest

import codesign as cs
from codesign import text_files as text
from codesign.logs import options as limits

PLANT = cs.Plant(
    A=0.9, Bu=1, C=1, w_rms=1, v_rms=1, dt=2, inputs="Power", outputs="Tempé", units={"Tempé": "°C"}
)
TIMES = [0, 2.05, 3.98, 6, 8.1]
Y, U = [20.5, -0.25, 1021.125, np.nan, 22], [0, 50, 50, 12.5, 0]
START = datetime(2026, 2, 1, 23, 59, 56)


def table(time=TIMES, header="Time,Tempé,Power"):
    rows = (f"{t},{'' if np.isnan(y) else y},{u}" for t, y, u in zip(time, Y, U, strict=True))
    return "\n".join((header, *rows)) + "\n"


def dated(layout):
    return table([(START + timedelta(seconds=2 * k)).strftime(layout) for k in range(5)])


CLEAN = table()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": "\n".join(
        '"' + row.replace(";", '","') + '"' for row in EUROPEAN.split()
    ),
    "thousands": EUROPEAN.replace("1021", "1.021"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "comments": CLEAN.replace("\n6,", "\n# door opened, briefly\n6,"),
    "a stray byte": b"Rig \xff\n" + CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "titles": 'Rig 4, "Power" test\nTempé\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "extra columns": "".join(f'x,{row},"a, b"\n' for row in CLEAN.split()),
    "case and spaces": table(header=" TIME , tempé ,POWER "),
    "units in the header": table(header="Time [s],Tempé (degC),Power (%)"),
    "a row of units": table(header="Time,Tempé,Power\ns,°C,%"),
    "milliseconds": table([1000 * t for t in TIMES], "time_ms,Tempé,Power"),
    "nan": CLEAN.replace("6,,", "6,NaN,"),
    "newest first": "\n".join([CLEAN.split()[0], *CLEAN.split()[:0:-1]]),
    "iso dates": dated("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": dated("%d/%m/%Y %H:%M:%S"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "month names": dated("%d-%b-%Y %H:%M:%S"),
    "clock only": dated("%H:%M:%S"),
    "date and time apart": dated("%d.%m.%Y,%H:%M:%S").replace("Time", "Date,Time"),
}


def read(folder, content, **options):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return cs.read_log(path, PLANT, **options)


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_every_way_of_saving_gives_the_same_log(tmp_path, content):
    log = read(tmp_path, content)
    np.testing.assert_array_equal(np.hstack((log.y, log.u)), np.transpose([Y, U]))
    assert not log.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table([0, 2, 2, 4, 6]), "line 4: the time repeats"),
        (table([0, 2, 0.1, 2.1, 4]), "line 4: the time goes back"),
        (table([0, 1, 2, 3, 4]), "line 3, the sampling period is 1 s.*dt is 2 s"),
        (table([0, 2.6, 5.2, 7.8, 10.4]), "period is 2.6 s"),
        (table([0, 2, "", 6, 8]), "line 4: the time is missing"),
        (dated("%Y-%m-%d %H:%M:%S").replace("02-02 00:00:02", "soon"), "line 5: .* is not a time"),
        (CLEAN.replace("8.1", "#VALUE!"), "line 6: '#VALUE!'"),
        (CLEAN.replace(".", ","), "line 2 has 4 cells.*decimal commas"),
        (CLEAN + "10,3", "line 7 has 2 cells"),
        (EUROPEAN.replace("-0,25", "-0.25"), "line 3: .*decimal mark"),
        ("Time;Tempé;Power\n0;1.234;1\n2;1.235;1\n", "line 2: '1.234'.*thousands"),
        (CLEAN.replace("Tempé", "T1"), "line 1: no column is named 'Tempé'.*'T1'"),
        ("Time,Tempé,Tempé,Power\n0,1,2,3\n", "2 columns are named"),
        (CLEAN.replace("20.5,0", "20.5,"), "line 2: the input 'Power' is empty"),
        ("Tempé,Power\n1,2\n,\n3,4\n", "line 3 is empty"),
        ('Time,Tempé,Power,Note\n0,1,2,"5\n2,1,2,\n4,1,2,\n', "line 2 .*quote"),
        ("Time,Tempé,Power\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_wrong_or_doubtful_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(cs.InputError, match=f"log.csv: .*{message}"):
        read(tmp_path, content)


def test_options_settle_doubts(tmp_path):
    content = "Uhr;T1;Power\n0;1.234;1\n2;1.235;\n"
    for decimal, first in ((".", 1.234), (",", 1234)):
        log = read(tmp_path, content, columns={"Tempé": "T1"}, time="Uhr", decimal=decimal)
        assert (log.y[0, 0], log.u[1, 0]) == (first, 1)
        assert "from line 3; its last value was held" in log.notes[0]
    assert "No time column" in read(tmp_path, "Tempé,Power\n1,2\n").notes[0]


def test_a_million_rows(tmp_path):
    rows = "".join(f"{2 * k},{k % 97}.5,1\n" for k in range(10**6))
    log = read(tmp_path, "t,Tempé,Power\n" + rows + "2000000,Bad,1\n")
    np.testing.assert_array_equal(log.y[:, 0], np.append(np.arange(10**6) % 97 + 0.5, np.nan))


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(cs.InputError, match="limit of 256 MB"):
        cs.read_log(tmp_path / "huge.csv", PLANT)
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(cs.InputError, match="limit of 10 rows"):
        read(tmp_path, CLEAN * 100)

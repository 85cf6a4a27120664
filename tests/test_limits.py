"""Oversized input is refused before it is allocated, and random input never crashes."""

import contextlib
import os
import random
import subprocess
import sys

import pandas as pd
import pytest

import panelnb as pn

CAPPED = """
import gzip, resource, zipfile
import numpy as np, openpyxl, pandas as pd, pyarrow.parquet, rdata
import panelnb as pn
from panelnb.data import files
from panelnb.simulation.factor_panels import factor_panel

panel = factor_panel(2000, 200)
n = np.arange(100_000)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
read = lambda name: pn.read_panel(name, unit="unit", time="time")
try:
    {}
except pn.PanelError as error:
    print(error)
"""
OVERSIZED = {
    "grid": "pn.Panel(pd.DataFrame({'i': n, 't': n}), 'i', 't')",
    "file": "open('a.csv', 'w').truncate(files.MAX_BYTES + 1); read('a.csv')",
    "workbook": "z = zipfile.ZipFile('a.xlsx', 'w', 8, compresslevel=1); f = z.open('x', 'w'); "
    "[f.write(bytes(10**7)) for _ in range(101)]; f.close(); z.close(); read('a.xlsx')",
    "far corner": "b = openpyxl.Workbook(); b.active['XFD1000000'] = 1; "
    "b.save('a.xlsx'); read('a.xlsx')",
    "R file": "f = gzip.open('a.rds', 'wb', 1); [f.write(bytes(10**7)) for _ in range(101)]; "
    "f.close(); read('a.rds')",
    "categories": "pn.fe('y ~ C(unit):x1', panel)",
    "values": "pn.fe('y ~ C(time):x1 + C(time):x2 + C(time):z + C(time):L(z)', panel)",
    "products": "pn.fe('y ~ ' + '*'.join(f'(a{i} + b{i})' for i in range(40)), panel)",
    "lags": "pn.fe('y ~ ' + ':'.join(f'L(x{i}, {list(range(200))})' for i in range(5)), panel)",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
@pytest.mark.parametrize("case", OVERSIZED)
def test_oversized_input_is_refused_under_a_memory_cap(case, tmp_path):
    command = [sys.executable, "-c", CAPPED.format(OVERSIZED[case])]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "limit of" in run.stdout, run.stderr


def test_a_long_formula_is_refused(panel):
    with pytest.raises(pn.PanelError, match="characters"):
        pn.fe("y ~ x1" + " + x1" * 3000, panel)


@pytest.mark.slow
def test_any_file_gives_a_panel_or_a_refusal(tmp_path):
    rng, panels = random.Random(0), 0
    clean = b'id,t,y\nA,2001,1.5\nA,2002,2\n"B, b",2001,3\n"B, b",2002,NA\n'
    scraps = [
        b",",
        b";",
        b"\t",
        b"\n",
        b"\r",
        b'"',
        b"\x00",
        b"\xff",
        b".",
        b"1e999",
        b"id",
        b"t",
        b"2003",
        b"-",
        b" ",
    ]
    for _ in range(600):
        content = bytearray(clean)
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(len(content))
            content[place : place + rng.randint(0, 3)] = rng.choice(scraps)
        (tmp_path / "a.csv").write_bytes(content)
        with contextlib.suppress(pn.PanelError):
            panel = pn.read_panel(tmp_path / "a.csv", unit="id", time="t")
            panels += panel.mask.sum() == len(panel.frame)
            panel.grid("y")
    assert panels > 30


@pytest.mark.slow
def test_any_time_column_gives_a_calendar_or_a_refusal():
    rng, calendars = random.Random(0), 0
    pools = [
        [0, 1, -5, 2001, 20011, 200113, 20010231, 2**62, 2001.25, 1e300, float("inf"), True],
        [
            "2001",
            "2001Q1",
            "2001q5",
            "2001-02",
            "0000-01-01",
            "Jan 2001",
            "1/2/2001",
            "",
            "²",
            "2001:4",
            "9" * 30,
        ],
        [
            pd.Timestamp("2001-01-01"),
            pd.Timestamp("2001-01-01 12:00"),
            pd.Timestamp("2001-03-05", tz="UTC"),
        ],
        [
            pd.Period("2001Q1"),
            pd.Period("2001Q3"),
            pd.Period("2001-05"),
            pd.Timedelta(days=1),
            None,
            (1, 2),
        ],
    ]
    for _ in range(1500):
        pool = rng.choice(pools) + (rng.choice(pools) if rng.random() < 0.2 else [])
        frame = pd.DataFrame({"i": 1, "t": pd.Series(rng.sample(pool, rng.randint(1, 3)))})
        with contextlib.suppress(pn.PanelError):
            panel = pn.Panel(frame, "i", "t")
            assert panel.calendar.positions[0] == 0 and "step" in repr(panel)
            assert all(pd.Series(panel.calendar.positions).diff().dropna() > 0)
            calendars += 1
    assert calendars > 200


@pytest.mark.slow
def test_any_formula_gives_a_fit_or_a_refusal(panel):
    rng, fits = random.Random(0), 0
    words = ["x1", "x2", "y", "unit", "L(x1)", "D(z)", "C(time)", "exp(x1)", "1", "0", "I(2)"] * 2
    words += [
        *"()[]{},`'\".~|^%@\\",
        "L(",
        "I(",
        "C(",
        "log(",
        "**",
        "lambda",
        "__import__",
        "1e999",
    ]
    for _ in range(2000):
        parts = [
            rng.choice(words) + rng.choice(["+", "+", "+", ":", "*", "-", "", " "])
            for _ in range(rng.randint(0, 3))
        ]
        with contextlib.suppress(pn.PanelError):
            fits += pn.fe("y ~ " + "".join(parts) + rng.choice(words), panel).params.notna().all()
    assert fits > 100

"""pandas' route through a large text file gives what the careful route gives."""

import random

import pandas as pd
import pytest

import panelnb as pn
from panelnb.data.reading import large_text

# Each is put in one row of the middle, which the sample does not see.
ODD_CELLS = ["", " ", "NA", "n/A", ":", "x", "-99", "1e3", "inf", " 7 ", "1 200", "TRUE", "9" * 25]
ODD_CELLS += ['"open', '5" disk', '"a\nb"', "1{separator}2", "5%", "−3", "\r", "007"]
ODD_LINES = ["", "{header}", "Europe", "{blanks}", "\nTable 2\n{header}"]


def random_file(rng):
    separator = rng.choice(",,;\t|")
    mark = "." if separator == "," else rng.choice(".,")
    marks = str.maketrans(".,", ".," if mark == "." else ",.")
    numbers = [
        lambda: f"{rng.gauss(0, 50):.2f}",
        lambda: f"{rng.uniform(1, 9):.3f}",
        lambda: str(rng.randrange(999)),
        lambda: f'"{rng.uniform(0, 1e5):,.1f}"',
        lambda: rng.choice(["1.5", "", "NA", "--"]),
        lambda: rng.choice(["EU", "NA", '"a; b"']),
    ]
    kinds = rng.choices(numbers, k=3)
    label = rng.choice(["{}", "{:03}", '"Côte {}"'])
    header = separator.join(["id", "t", "a", "b", "c"])
    rows = [
        [label.format(row // 5), str(2000 + row % 5), *(kind().translate(marks) for kind in kinds)]
        for row in range(150)
    ]
    for _ in range(rng.choice([0, 1, 1, 2])):
        rows[rng.randrange(40, 110)][rng.randrange(2, 5)] = rng.choice(ODD_CELLS)
    lines = [separator.join(row) for row in rows]
    if rng.random() < 0.2:
        lines.insert(70, rng.choice(ODD_LINES))
    lines = [
        *rng.choice([[], ["A title", ""]]),
        header,
        *lines,
        *rng.choice([[], [""], ["", "End"]]),
    ]
    text = rng.choice(["\n", "\r\n"]).join(lines)
    text = text.format(separator=separator, header=header, blanks=separator * 4)
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]), "replace")


def outcome(path, options):
    try:
        panel = pn.read_panel(path, unit="id", time="t", **options)
    except pn.PanelError as error:
        return pd.DataFrame(), str(error)
    return panel.frame, panel.notes


@pytest.mark.parametrize("files", [60, pytest.param(600, marks=pytest.mark.slow)])
def test_both_routes_agree(files, tmp_path, monkeypatch):
    monkeypatch.setattr(large_text, "SAMPLE_BYTES", 100)
    monkeypatch.setattr(large_text, "SAMPLE_LINES", 20)
    quick_table = large_text.quick_table
    quick = []

    def watched(*arguments):
        table = quick_table(*arguments)
        quick.append(table is not None)
        return table

    for seed in range(files):
        rng = random.Random(seed)
        (tmp_path / "a.csv").write_bytes(random_file(rng))
        options = rng.choice([{}, {}, {"missing": ["x", -99]}, {"missing": {"a": ["x"]}}])
        monkeypatch.setattr(large_text, "quick_table", watched)
        frame, said = outcome(tmp_path / "a.csv", options)
        monkeypatch.setattr(large_text, "quick_table", lambda *_: None)
        careful_frame, carefully_said = outcome(tmp_path / "a.csv", options)
        assert said == carefully_said, seed
        pd.testing.assert_frame_equal(frame, careful_frame, rtol=1e-14, obj=f"File {seed}")
    assert files / 2 < sum(quick) < files


def test_a_plain_file_is_not_split_line_by_line(tmp_path, monkeypatch):
    frame = pd.DataFrame({"id": range(20_000), "t": 1, "y": 0.25})
    frame.to_csv(tmp_path / "a.csv", index=False)
    monkeypatch.delattr(large_text, "table_parts")
    read = pn.read_panel(tmp_path / "a.csv", unit="id", time="t")
    pd.testing.assert_frame_equal(read.frame, frame)

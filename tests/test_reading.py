"""Files as offices and programs write them. All values are invented."""

import gzip
import io
import lzma
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import ConverterFromPythonToR
from rdata.unparser import unparse_file

import panelnb as pn
from panelnb.data import files

YEARS = list(range(2001, 2007))
LONG = pd.DataFrame(
    {
        "id": np.repeat(["AA", "BB", "CC", "NA"], 6),
        "year": YEARS * 4,
        "y": np.random.default_rng(0).uniform(10, 30, 24).round(2),
        "x": np.random.default_rng(1).uniform(1, 9, 24).round(3),
    }
)
STACKED = LONG.melt(["id", "year"], var_name="series", value_name="Value")
WIDE = STACKED.pivot(index=["id", "series"], columns="year", values="Value").reset_index()
CSV = LONG.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    """Write a frame, a text or bytes to a file, and read it."""

    def write_and_read(content, name="a.csv", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, sep="\t" if name.endswith(".tsv") else ",")
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return pn.read_panel(tmp_path / name, **{"unit": "id", "time": "year"} | options)

    return write_and_read


def assert_right(panel, columns=("y", "x")):
    assert list(panel.units) == ["AA", "BB", "CC", "NA"] and panel.calendar.gaps == 0
    for name in columns:
        np.testing.assert_array_equal(panel.grid(name).ravel(), LONG[name])


def said(panel):
    return " ".join(panel.notes)


def with_notes(notes):
    """The long file with a last column of notes, which are written as they are."""
    header, *lines = CSV.splitlines()
    rows = [f"{line},{notes.get(place, 'ok')}" for place, line in enumerate(lines)]
    return "\n".join([f"{header},note", *rows, ""])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        for row in frame if isinstance(frame, list) else [list(frame), *frame.to_numpy().tolist()]:
            sheet.append(row)
    return book


def saved(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


# Text


@pytest.mark.parametrize(
    "notes",
    [{17: '"provisional'}, {3: '"', 4: '"'}, {2: '"a', 9: 'b"'}, {22: '"last but one'}],
    ids=str,
)
def test_a_stray_quote_swallows_no_row(notes, read):
    panel = read(with_notes(notes))
    assert_right(panel)
    assert f"{min(notes) + 2}" in said(panel)


def test_quotes_that_are_meant_are_kept(read):
    panel = read(with_notes({2: '"one, two,\nthree, four, five"', 5: '5" disk'}))
    assert_right(panel)
    assert panel.frame.note[5] == '5" disk' and panel.notes == []


def test_a_remark_is_not_mistaken_for_a_slid_row(read):
    assert_right(read(with_notes({3: "ok,,see the annex", 8: "ok,revised"})))
    lines = with_notes({}).splitlines()
    lines[4] = lines[4].replace(".", ",", 1)
    with pytest.raises(pn.PanelError, match="Row 5 has 6 fields"):
        read("\n".join(lines))


@pytest.mark.parametrize("names", [False, True])
def test_write_table(names, read):
    text = LONG.to_csv(sep=" ", index=names, index_label=False, quoting=2)
    assert_right(read(text, "a.txt"))


def test_units_of_measure_and_footnotes_are_skipped(read):
    header, *lines = CSV.splitlines()
    below = ["Total,,1,2", "", "Source: a survey, 2005, 17"]
    panel = read("\n".join([header, ",,euros,%", *lines, *below]))
    assert_right(panel)
    assert len(panel.notes) == 2


def test_a_last_row_of_words_is_data(read):
    assert read("id,year,g,h\nA,1,a,b\nA,2,a,b\nB,1,a,\n").shape == (2, 2)


def test_files_that_were_pasted_together(read):
    assert_right(read(LONG[:12].to_csv(index=False) + LONG[12:].to_csv(index=False)))


def test_several_tables_in_one_text(read):
    tables = [
        f"\n  {title}\n"
        + LONG.pivot(index="year", columns="id", values=name).to_csv(index_label="")
        for title, name in [("Value weighted", "y"), ("Equal / other", "x")]
    ]
    text = "Missing data are indicated by -99.99.\n" + "".join(tables) + "\nCopyright 2015\n"
    with pytest.raises(pn.PanelError, match=r"no column 'id'.*sheet='Value weighted'"):
        read(text)
    assert_right(read(text, sheet="Equal / other", value="x"), ["x"])
    holed = read(text.replace(str(LONG.y[0]), "-99.99"), sheet=0)
    assert holed.frame.value.count() == 23


# Numbers and missing values


def thousands(numbers):
    return [f"{number:,}".replace(",", ".") for number in numbers]


def test_points_that_may_separate_thousands(read):
    counts = np.arange(24) * 50 + 700
    frame = LONG[["id", "year"]].assign(jobs=thousands(counts))
    with pytest.raises(pn.PanelError, match="decimal=','"):
        read(frame, "a.tsv")
    assert read(frame, "a.tsv", decimal=",").frame.jobs.tolist() == counts.tolist()
    assert "decimal=','" in said(read(frame.assign(jobs=thousands(counts + 1000)), "a.tsv"))
    millions = read(frame.assign(jobs=thousands(counts * 1000)), "a.tsv")
    assert millions.frame.jobs.tolist() == (counts * 1000).tolist()


def test_each_series_of_a_wide_file_has_its_own_type(read):
    text = "id;series;2001;2002\nAA;firms;2.151;2.007\nAA;rate;x;15,53\nBB;firms;2.218;950\n"
    panel = read(text, variable="series")
    assert panel.frame.firms.tolist() == [2151, 2007, 2218, 950]
    with pytest.raises(pn.PanelError, match=r"'x'.*missing="):
        panel.grid("rate")
    assert read(text, variable="series", missing="x").frame.rate.sum() == 15.53


@pytest.mark.parametrize("filled", [1, 24])
def test_an_odd_column_harms_no_other(filled, read):
    panel = read(LONG.assign(footnotes=["1,2"] * filled + [""] * (24 - filled)))
    assert_right(panel)
    with pytest.raises(pn.PanelError, match="'1,2' in the column 'footnotes'"):
        pn.fe("y ~ footnotes", panel.complete())


def test_one_footnote_does_not_multiply_a_column_by_a_thousand(read):
    frame = LONG[["id", "year"]].assign(x=LONG.x.map("{:.3f}".format), note=["1,2"] + [""] * 23)
    assert_right(read(frame), ["x"])
    with pytest.raises(pn.PanelError, match="two ways"):
        read(frame, "a.tsv").grid("x")


def test_marks_of_a_missing_value(read):
    frame = LONG.astype({"x": object})
    frame.loc[:7, "x"] = [":", "--", "(NA)", "(D)", ".a", "no data", "C", "-99.0"]
    assert read(frame, missing=["C", -99]).frame.x.count() == 16
    assert "missing=[-99]" in said(read(frame, missing="C"))
    with pytest.raises(pn.PanelError, match="'C'"):
        pn.fe("y ~ x", read(frame))


def test_na_among_words(read):
    codes = LONG.assign(region=["EU", "NA", "AS"] * 8)
    assert read(codes).frame.region.count() == 24
    assert read(codes, missing="NA").frame.region.count() == 16
    words = LONG.assign(region=["Europe", "NA", "Asia"] * 8)
    assert "missing={'region': []}" in said(read(words))
    assert read(words).frame.region.count() == 16
    assert read(words, missing={"region": []}).frame.region.count() == 24


def test_flagged_numbers_do_not_silently_become_categories(read):
    assert "'x' has text such as" in said(read(LONG.assign(x=LONG.x.map("{} p".format))))


def test_percent_and_currency_signs(read):
    panel = read(LONG.assign(y=LONG.y.map("{}%".format), x=LONG.x.map("${}".format)))
    assert_right(panel)
    assert "% signs" in said(panel)


# Shapes


def test_stacked_series(read):
    frame = STACKED.assign(flag=["p", ""] * 23 + ["", ""], continent=STACKED.id.str[0])
    with pytest.raises(pn.PanelError, match=r"differ in 'series' \(y and x\).*variable='series'"):
        read(frame)
    panel = read(frame, variable="series")
    assert_right(panel)
    assert "continent" in panel.frame and "'flag'" in said(panel)
    assert_right(read(frame.rename(columns={"Value": "obs"}), variable="series"))
    assert read(frame, select={"series": "x"}).frame.Value.tolist() == LONG.x.tolist()


def test_a_further_dimension_is_named_and_can_be_selected(read):
    frame = pd.concat([STACKED.assign(sex="T"), STACKED.assign(sex="F", Value=0.5)])
    with pytest.raises(pn.PanelError, match=r"variable=\['series', 'sex'\].*select=\{'sex': 'T'\}"):
        read(frame, variable="series")
    assert_right(read(frame, variable="series", select={"sex": "T"}))
    assert read(frame, variable=["series", "sex"]).frame.y_T.tolist() == LONG.y.tolist()
    with pytest.raises(pn.PanelError, match="No row has sex = 'M'"):
        read(frame, variable="series", select={"sex": ["T", "M"]})


def test_two_columns_of_values_need_a_choice(read):
    frame = STACKED.rename(columns={"Value": "obs"}).assign(error=np.arange(48) / 7)
    with pytest.raises(pn.PanelError, match=r"value=.*'obs' or 'error'"):
        read(frame, variable="series")
    assert_right(read(frame, variable="series", value="obs"))


def test_mixed_frequencies(read):
    quarters = LONG.assign(year=LONG.year.map("{}-Q1".format), freq="Q")
    frame = pd.concat([LONG.assign(freq="A"), quarters])
    with pytest.raises(pn.PanelError, match=r"select=\{'freq': 'A'\}"):
        read(frame)
    assert_right(read(frame, select={"freq": "A"}))
    panel = read(WIDE.assign(**{"2001Q1": 0, "2001Q2": 0}), variable="series")
    assert_right(panel)
    assert "2001Q1" in said(panel)


@pytest.mark.parametrize(
    "form",
    ["{}", "{}*", "{} (p)", "X{}", "Y{}", "{0} [YR{0}]", "{}-12-31", "12/31/{}", "FY{}", "{}e"],
)
def test_periods_as_headers(form, read):
    frame = WIDE.rename(columns={year: form.format(year) for year in YEARS})
    panel = read(frame.assign(region=frame.id.str[0]), variable="series")
    assert_right(panel)
    assert panel.frame.region.tolist() == LONG.id.str[0].tolist()


@pytest.mark.parametrize("form", ["{0}_{1}", "{0}{1}", "{0}.{1}", "{1}_{0}", "{0} ({1})", "{0}{2}"])
def test_stubs(form, read):
    frame = LONG.pivot(index="id", columns="year")
    frame.columns = [form.format(name, year, year - 1920) for name, year in frame.columns]
    assert_right(read(frame.reset_index()))


def test_flags_in_columns_of_their_own(read):
    frame = WIDE.rename(columns={year: f"Y{year}" for year in YEARS})
    panel = read(frame.assign(Y2001F="A", Y2002F="E"), variable="series")
    assert_right(panel)
    assert list(panel.frame) == ["id", "year", "x", "y"]


def test_units_in_columns(read):
    frame = LONG.pivot(index="year", columns="id", values="y").reset_index()
    assert_right(read(frame, value="y"), ["y"])
    assert read(frame, select={"id": ["AA", "BB"], "year": range(1990, 2004)}).shape == (2, 3)


@pytest.mark.parametrize("typo", [{"unit": "idd"}, {"time": "yaer"}])
def test_a_misspelled_column_is_not_taken_for_another_shape(typo, read):
    with pytest.raises(pn.PanelError, match=r"no column .* Did you mean"):
        read(LONG.assign(x1=1.5, x2=2.5), **typo)


def test_eurostat(read):
    lines = ["freq,na_item,id\\TIME_PERIOD\t" + "\t".join(f"{year} " for year in YEARS)]
    for unit, series, *values in WIDE.to_numpy().tolist():
        lines.append(f"A,{series},{unit}\t" + "\t".join(f"{value} bp" for value in values))
    lines.append("A,z,AA\t" + "\t".join([": c"] * 5 + ["1 "]))
    panel = read(gzip.compress("\n".join(lines).encode()), "a.tsv.gz", variable="na_item")
    assert_right(panel)
    assert panel.frame.z.count() == 1 and "bp (48)" in said(panel)


def test_aggregates_are_noted_and_dropped_on_request(read):
    names = {"AA": "South Africa", "BB": "World", "CC": "Euro area", "NA": "Namibia"}
    frame = LONG.assign(**{"Country Name": LONG.id.map(names)})
    assert "BB and CC" in said(read(frame))
    assert list(read(frame, select={"aggregate": False}).units) == ["AA", "NA"]
    assert read(LONG.replace({"BB": "MIC"})).notes == []


# Archives and workbooks


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv.gz", gzip.compress(CSV.encode())),
        ("a.xz", lzma.compress(CSV.encode())),
        (
            "a.zip",
            zipped({"about.txt": "id,name\nAA,A\n", "d/a.csv": CSV, "__MACOSX/._a.csv": "\0"}),
        ),
        ("a.xls", CSV.replace(",", "\t").encode("utf-16")),
    ],
    ids=["gz", "xz", "zip", "text as xls"],
)
def test_containers(name, content, read):
    assert_right(read(content, name))


def test_a_file_in_an_archive_can_be_named(read):
    content = zipped(
        {"old.csv": CSV.replace(".", "1."), "new.xlsx": saved(workbook(A=[[1]], B=LONG))}
    )
    with pytest.raises(pn.PanelError, match=r"sheet='old\.csv'"):
        read(content, "a.zip")
    assert_right(read(content, "a.zip", sheet="new.xlsx/B"))


@pytest.mark.parametrize("name", ["a.csv.gz", "a.zip"])
def test_the_limit_applies_to_unpacked_data(name, read, monkeypatch):
    text = CSV + "\n" * 20_000
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    with pytest.raises(pn.PanelError, match="limit of 10,000 bytes"):
        read(zipped({"a.csv": text}) if name == "a.zip" else gzip.compress(text.encode()), name)


def test_running_out_of_memory_is_said(read, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr("panelnb.data.reading.large_text.split_rows", fail)
    with pytest.raises(pn.PanelError, match="out of memory"):
        read(CSV)


def test_the_sheet_is_found(read):
    book = workbook(Old=LONG.assign(y=0), Notes=[["About", "this"], ["id", "a code"]], Data=LONG)
    book["Old"].sheet_state = "hidden"
    book["Data"]["H3"] = "a remark"
    book["Data"]["XFD100000"].font = openpyxl.styles.Font(bold=True)
    panel = read(saved(book), "a.xlsx")
    assert_right(panel)
    assert panel.notes == ["Read the sheet 'Data'."]
    assert read(None, "a.xlsx", sheet="Old").frame.y.sum() == 0
    with pytest.raises(pn.PanelError, match="Did you mean 'Data'"):
        read(None, "a.xlsx", sheet="Dta")


def test_a_codebook_and_a_table_at_the_side_are_passed_over(read):
    book = workbook(Codebook=[["id", "year", "y"], ["a code", "a year", "an index"]], Data=LONG)
    for row in range(1, 30):
        book["Data"][f"F{row}"] = "id" if row == 1 else row
    assert_right(read(saved(book), "a.xlsx"))


def test_numeric_cells_stay_numbers(read):
    book = workbook(Data=LONG.assign(y=LONG.y.map(lambda y: str(y).replace(".", ","))))
    assert_right(read(saved(book), "a.xlsx"))


def test_errors_and_formulas_do_not_pass_for_missing_values(read):
    book = workbook(Data=LONG.assign(z="=C2*2", ratio=["#DIV/0!", "#N/A"] + [1.5] * 22))
    panel = read(saved(book), "a.xlsx")
    assert_right(panel)
    with pytest.raises(pn.PanelError, match="'z' has formulas"):
        pn.fe("y ~ z", panel)
    with pytest.raises(pn.PanelError, match="#DIV/0!"):
        pn.fe("y ~ ratio", panel)
    assert read(None, "a.xlsx", missing="#DIV/0!").frame.ratio.count() == 22


def test_merged_labels_and_dates(read, tmp_path):
    dates = pd.to_datetime(LONG.year.astype(str))
    LONG.assign(year=dates).set_index(["id", "year"]).to_excel(tmp_path / "a.xlsx", startcol=1)
    assert_right(read(None, "a.xlsx"))


def test_a_header_in_two_rows(read):
    def with_flags(values):
        return [cell for value in values for cell in (value, "p")]

    rows = [["Dataset:", "made up"], [], ["TIME", *[c for y in YEARS for c in (str(y), None)]]]
    rows += [["GEO (Labels)"], *([unit, *with_flags(own.y)] for unit, own in LONG.groupby("id"))]
    rows += [[], ["Special value"], [":", "not available"]]
    assert_right(read(saved(workbook(Data=rows)), "a.xlsx", value="y"), ["y"])


def test_libreoffice(read):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        name = "string-value" if kind == "string" else "value"
        return f'<table:table-cell office:value-type="{kind}" office:{name}="{value}"/>'

    rows = [list(LONG), *LONG.to_numpy().tolist()]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="Data">{body}</table:table>',
    }
    assert_right(read(zipped(members), "a.ods"))


# Stata, SPSS, SAS and R


def test_stata(read, tmp_path):
    frame = LONG.assign(sector=["", "a", "b"] * 8, day=(LONG.year - 2001) * 7 + 15_000)
    formats = {"year": "%ty", "day": "%-tdCCYY-NN-DD"}
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format=formats)
    panel = read(None, "a.dta")
    assert panel.frame.year.sum() == LONG.year.sum() and panel.frame.sector.count() == 16
    assert read(None, "a.dta", time="day").calendar.step == "1 week"


def test_spss_missing_codes(read, tmp_path):
    frame = LONG.assign(score=[-9.0, 98, 3] * 8)
    ranges = {"score": [-9, {"lo": 97, "hi": 99}]}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", missing_ranges=ranges)
    panel = read(None, "a.sav")
    assert_right(panel)
    assert panel.frame.score.count() == 8


def test_sas(read, tmp_path):
    pyreadstat.write_xport(LONG, tmp_path / "a.xpt")
    assert_right(read(None, "a.xpt"))


def r_object(values, **attributes):
    """An R vector or list with attributes. `kind` stands for R's class."""
    thing = values if hasattr(values, "info") else convert_python_to_r_object(values)
    named = {{"kind": "class"}.get(k, k): v for k, v in attributes.items()}
    listed = ConverterFromPythonToR().convert_to_r_attributes(named) if named else None
    info = replace(thing.info, object="class" in named, attributes=bool(named))
    return replace(thing, info=info, attributes=listed)


def r_frame(**columns):
    plain = {name: r_object(np.array(LONG[name].tolist())) for name in LONG} | columns
    vectors = replace(convert_python_to_r_object([1.0]), value=list(plain.values()))
    return r_object(vectors, names=np.array(list(plain)), kind=np.array(["data.frame"]))


def write_r(path, thing):
    unparse_file(path, replace(convert_python_to_r_data(1.0), object=thing), file_type="rds")


def test_r_classes(read, tmp_path):
    profit = np.arange(-12, 12) * 10**10
    profit[0] = np.iinfo(np.int64).min
    midnights = pd.to_datetime(LONG.year.astype(str)).dt.tz_localize("Europe/Berlin")
    seconds = midnights.map(pd.Timestamp.timestamp).to_numpy()
    frame = r_frame(
        profit=r_object(profit.view(float), kind="integer64"),
        score=r_object(np.tile([-9.0, 1], 12), kind="haven_labelled_spss", na_values=-9.0),
        scaled=r_object(LONG.x.to_numpy(), dim=np.array([24, 1])),
        zoned=r_object(seconds, kind=np.array(["POSIXct", "POSIXt"]), tzone="Europe/Berlin"),
        local=r_object(seconds, kind=np.array(["POSIXct", "POSIXt"])),
        odd=r_object(LONG.x.to_numpy(), kind="nanotime"),
        nested=r_object([1.0] * 24),
    )
    write_r(tmp_path / "a.rds", frame)
    panel = read(None, "a.rds")
    assert_right(panel)
    assert panel.frame.profit.dropna().tolist() == profit[1:].tolist()
    assert panel.frame.score.count() == 12 and panel.frame.scaled.equals(panel.frame.x)
    assert panel.frame.zoned[0] == panel.frame.local[0] == pd.Timestamp("2001-01-01")
    assert "'odd' has R's class nanotime" in said(panel) and "'nested'" in said(panel)


def test_the_frame_of_an_r_list_is_found(read, tmp_path):
    codebook = convert_python_to_r_object(pd.DataFrame({"code": [1.0]}))
    things = replace(codebook, value=[codebook, r_object([1.0], kind="lm"), r_frame()])
    write_r(tmp_path / "a.rds", r_object(things, names=np.array(["codebook", "fit", "d"])))
    panel = read(None, "a.rds")
    assert_right(panel)
    assert panel.notes == ["Read the data frame 'd'."]


def test_a_librarys_warning_becomes_a_note(read, tmp_path):
    LONG.assign(name="Cxte").to_stata(tmp_path / "a.dta", version=118, write_index=False)
    content = (tmp_path / "a.dta").read_bytes().replace(b"Cxte", b"C\xf4te")
    panel = read(content, "a.dta")
    assert panel.frame.name[0] == "Côte" and "latin-1" in said(panel)

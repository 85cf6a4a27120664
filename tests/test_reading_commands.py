"""The reader's options on the command line, in YAML files and in batches."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import panelnb as pn
from panelnb.apps import cli
from panelnb.apps.analysis import plan
from panelnb.apps.templates import default_parameters

FLAGS = "--unit unit --variable series --value obs --select sex=T --missing x -99 --time yr qtr"
QUICK = {"formula": "y ~ L(y) + x1", "estimators": ["fe"], "sensitivity": False}


@pytest.fixture
def expected(panel, tmp_path, monkeypatch):
    """Write a file that needs most options, and give the fit that a right reading has."""
    monkeypatch.chdir(tmp_path)
    frame = panel.frame.assign(yr=2000 + panel.frame.time // 4, qtr=panel.frame.time % 4 + 1)
    stacked = frame.melt(["unit", "yr", "qtr"], ["y", "x1"], "series", "obs").astype(object)
    stacked.loc[[3, 9], "obs"] = ["x", -99]
    both = pd.concat([stacked.assign(sex="T"), stacked.assign(sex="F", obs=0.5)])
    both.to_csv("my data.csv", index=False)
    panel.frame.loc[[3, 9], "y"] = None
    return pn.fe(QUICK["formula"], panel)


@pytest.fixture
def planned(monkeypatch):
    """The analyses that the command line plans, without a kernel to run them."""
    analyses = []

    def plan_only(file, **options):
        analyses.append(plan(default_parameters("own_data") | options | {"file": file}))
        return Path("report.html")

    monkeypatch.setattr(cli, "report", plan_only)
    return analyses


def test_flags_reach_the_reader(expected, planned):
    assert cli.main(["report", "--formula", QUICK["formula"], *FLAGS.split(), "my data.csv"]) == 0
    pd.testing.assert_series_equal(planned[0].baseline.params, expected.params)


def test_describe_prints_a_command_that_works(expected, planned, capsys):
    assert cli.main(["describe", "my data.csv", "--select", "sex=T", "--missing", "x", "-99"]) == 0
    text = capsys.readouterr().out
    assert "40 units (unit) and 24 periods" in text and "1 quarter" in text and "2 missing" in text
    assert cli.main(shlex.split(text.splitlines()[-1])[1:]) == 0
    assert planned[0].baseline.sample.formula == "y ~ x1" and planned[0].baseline.nobs == 958


def test_describe_refuses_in_one_line(tmp_path, capsys):
    assert cli.main(["describe"]) == cli.main(["describe", str(tmp_path / "absent.csv")]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 2


@pytest.mark.slow
def test_yaml_reaches_a_batch_and_its_template(expected):
    Path("model.yaml").write_text(
        "file: my data.csv\nunit: unit\ntime: [yr, qtr]\nvariable: series\nvalue: obs\n"
        "select: {sex: T}\nmissing: [x, -99]\nstep: observed\noutcomes: [y]\n"
        + "".join(f"{name}: {value}\n" for name, value in QUICK.items())
    )
    assert cli.main(["report", "--config", "model.yaml"]) == 0
    table = pd.read_csv("reports/y_tables/estimates.csv")
    assert table.estimate[:2].tolist() == pytest.approx(expected.params.tolist())


@pytest.mark.slow
def test_a_report_on_dates_and_other_scripts(panel, tmp_path):
    dates = pd.date_range("2000-01-01", periods=25, freq="MS").strftime("%Y.%d.%m")
    frame = panel.frame.assign(time=dates[panel.frame.time]).rename(columns={"x1": "收入"})
    frame.to_csv(tmp_path / "a.csv", index=False)
    options = {"unit": "unit", "time": "time", "date_format": "%Y.%d.%m"}
    options |= QUICK | {"formula": "y ~ 收入", "select": {"unit": range(31)}}
    page = pn.report(tmp_path / "a.csv", output=tmp_path / "a.html", **options).read_text("utf-8")
    assert "30 units" in page and "Glyph" not in page

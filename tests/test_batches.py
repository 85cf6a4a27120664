"""Batches, YAML files, tables on disk, plain papermill and the replicate command."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import panelnb as pn
from panelnb.apps import templates
from panelnb.apps.cli import main

CONFIG = """
file: data.csv
unit: unit
time: time
formula: y ~ L(y) + x1 + x2
estimators: [fe, ccepbc]
sensitivity: false
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch, panel):
    monkeypatch.chdir(tmp_path)
    sector = panel.frame.unit.map(
        lambda unit: "tiny" if unit == 1 else None if unit == 2 else "../<b>"
    )
    panel.frame.assign(sector=sector, **{"=cmd": panel.frame.x2}).to_csv("data.csv", index=False)
    Path("model.yaml").write_text(CONFIG)


@pytest.mark.slow
def test_flags_override_the_yaml_file_and_tables_are_saved(panel):
    flags = ["--effects", "unit", "--formula", "y ~ L(y) + x1 + `=cmd`", "--stress-test", "3"]
    assert main(["report", "--config", "model.yaml", *flags]) == 0
    saved = pd.read_csv("report_tables/estimates.csv").query("fit == 'FE'")
    assert list(saved.estimate) == pytest.approx(
        list(pn.fe("y ~ L(y) + x1 + x2", panel, effects="unit").params), abs=1e-12
    )
    assert "Stress test" in Path("report.html").read_text("utf-8")
    cells = [
        cell
        for file in Path("report_tables").glob("*.csv")
        for row in csv.reader(file.read_text("utf-8").splitlines())
        for cell in row
    ]
    assert "'=cmd" in cells and not any(cell.startswith("=") for cell in cells)

    if not shutil.which("pdflatex"):
        pytest.skip("LaTeX is not installed.")
    tables = "".join(file.read_text("utf-8") + "\n" for file in Path("report_tables").glob("*.tex"))
    Path("all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}",
        "utf-8",
    )
    subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], check=True, stdin=subprocess.DEVNULL)


@pytest.mark.slow
def test_a_batch_goes_on_after_a_failure(capsys, panel):
    assert (
        main(
            [
                "report",
                "data.csv",
                "absent.csv",
                "--config",
                "model.yaml",
                "--by",
                "sector",
                "--outcomes",
                "z",
            ]
        )
        == 1
    )
    index, (page,) = (
        Path("reports/index.html").read_text("utf-8"),
        Path("reports").glob("data*.html"),
    )
    fit = pn.ccep(
        "z ~ L(z) + x1 + x2", panel.with_frame(panel.frame.query("unit > 2")), correction="analytic"
    )
    assert (
        f"{fit.params['x1']:.4f}" in page.read_text("utf-8") and f"{fit.params['x1']:.2f}" in index
    )
    assert f'href="{page.name}"' in index and "<b>" not in index
    assert all(
        phrase in index
        for phrase in ("1 of 3 reports", "two units", "absent.csv", "24 rows with no sector")
    )
    assert capsys.readouterr().err.count("failed") == 2


@pytest.mark.slow
def test_a_template_runs_under_plain_papermill(capsys, monkeypatch, tmp_path):
    kernel = tmp_path / "jupyter/kernels/here"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(
        json.dumps({"argv": command, "display_name": "here", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    assert main(["report", "--template"]) == 0
    template = capsys.readouterr().out.strip()
    subprocess.run(
        [
            sys.executable,
            "-m",
            "papermill",
            template,
            "out.ipynb",
            "-f",
            "model.yaml",
            "-k",
            "here",
        ],
        check=True,
    )
    assert "CCEPbc: Pooled CCE, bias-corrected" in Path("out.ipynb").read_text("utf-8")


@pytest.mark.slow
def test_the_replicate_command():
    assert (
        main(
            [
                "replicate",
                "de_vos",
                "a-2",
                "--block",
                "m1-ri1",
                "-T",
                "10",
                "--estimators",
                "CCEPbc",
                "-r",
                "4",
            ]
        )
        == 0
    )
    assert "[?]" in Path("de_vos-table-a-2.html").read_text("utf-8")
    page = pn.replicate("norkute", "C5", n_units=25, n_periods=25, replications=10, store="cells")
    expected = pn.replicate_table("norkute", "C5", n_units=25, n_periods=25, replications=10).query(
        "term == 'rho'"
    )
    saved = pd.read_csv("norkute-table-C5_tables/table-c5-homogeneous-rho.csv")
    assert list(saved.ours) == pytest.approx(
        list(expected.ours)
    ) and "of 32 published" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "yaml", "culprit"),
    [
        (["report"], "colour: red", "no colour"),
        (["report"], "formula: [", "not valid YAML"),
        (["report"], "- a", "must hold lines"),
        (["report"], "estimators: [gmm]", "'gmm'"),
        (["report"], "stress_test: yes", "stress_test"),
        (["report"], "where: {state: 99}", "state = 99"),
        (["report", "--by", "nothing"], "{}", "no column 'nothing'"),
        (["report"], "by: [a, b]", "by must be"),
        (["report"], "output: 2024", ".html"),
        (["report", "--outcomes", "D(ndi)"], "formula: D(sales) ~ L(sales) + price", "would stay"),
        (["report", "a.csv", "b.csv"], "{}", "unit, time and formula"),
        (["study"], "name: bank_capital\nlags: 1", "no lags"),
        (["replicate", "cui", "9"], "{}", "no table 9"),
        (["replicate", "cui", "1"], "n_units: 7", "no N 7"),
        (["replicate", "bai"], "{}", "'bai'"),
        (["replicate", "peng", "-r", "0"], "{}", "replications"),
    ],
)
def test_bad_parameters_fail_in_one_line_before_a_kernel(
    arguments, yaml, culprit, capsys, monkeypatch
):
    monkeypatch.setattr(templates, "execute", None)
    Path("bad.yaml").write_text(yaml)
    assert main([*arguments, "--config", "bad.yaml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert culprit in line


def test_a_batch_keeps_an_index_page_of_the_users():
    Path("index.html").write_text("mine")
    with pytest.raises(pn.PanelError, match="of your own"):
        pn.report_batch(by="state", output=".")
    assert Path("index.html").read_text() == "mine"


@pytest.mark.slow
def test_the_bank_capital_study(dataset, capsys):
    banks = dataset("bank_capital")
    assert main(["study"]) == 0 and "bank_capital: " in capsys.readouterr().out
    text = pn.study("bank_capital").read_text("utf-8")
    for estimator in (pn.iv2, pn.ivmg):
        fit = estimator("CAR ~ L(CAR) + size + ROA + liquidity", banks, max_factors=3)
        assert all(f"{value:.3f}" in text for value in fit.params)

"""The report command, run as a user runs it."""

import html
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import panelnb as pn
from panelnb.apps import templates
from panelnb.apps.cli import main

ROOT = Path(__file__).parents[1]
OWN = ["--unit", "unit", "--time", "time"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def page():
    return Path("report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_default_report(cigarettes, tmp_path, monkeypatch):
    # A stray kernel called python3 must not be used.
    stray = tmp_path / "jupyter" / "kernels" / "python3"
    stray.mkdir(parents=True)
    spec = {"argv": ["false"], "display_name": "stray", "language": "python"}
    (stray / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))

    assert main(["report"]) == 0
    fit = pn.iv2("y ~ L(y) + x1 + x2", cigarettes)
    assert all(f"{value:.3f}" in page() for value in [*fit.params, fit.j_test.stat])
    advised = pn.recommend("y ~ L(y) + x1 + x2", cigarettes)
    assert page().index(f"{advised.params['x1']:.4f}") < page().index("Why this estimator")
    assert page().count("data:image/png") == 9
    assert not re.search(r"<script|<link|https?://|import |Traceback|stderr", page())
    cells = nbformat.read("report.ipynb", as_version=4).cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux works out sections ahead.")
@pytest.mark.parametrize("periods", [30, 5])  # with five, some fits and tests cannot be run
def test_one_core_gives_the_same_page(periods):
    panel = pn.designs.applied(40, periods, rho=0.9, missing=True).panel
    panel.frame.to_csv("panel.csv", index=False)
    command = ["report", "panel.csv", *OWN, "--formula", "y ~ L(y) + x1 + x2"]
    assert main(command) == 0
    with_all_cores = re.sub(r"cell-id=\w+", "", page())
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])  # the kernel inherits it
    try:
        assert main(command) == 0
    finally:
        os.sched_setaffinity(0, cores)
    assert re.sub(r"cell-id=\w+", "", page()) == with_all_cores
    assert ("unit roots?" if periods == 30 else "What could not be computed") in page()
    assert ("could not be fitted" in page()) == (periods == 5)


@pytest.mark.slow
def test_a_users_file_with_markup_in_its_names(panel):
    name = '<script>"a" {b} $c$ \\ é'
    panel.frame.rename(columns={"x1": name}).to_csv("my {data}.csv", index=False)
    formula = f"y ~ `{name}` + x2"
    flags = ["--formula", formula, "--effects", "none", "--factors-u", "1", "--title", "<i>T</i>"]
    assert main(["report", "my {data}.csv", *OWN, *flags]) == 0
    expected = pn.iv2("y ~ x1 + x2", panel, effects="none", factors_u=1)
    assert f"{expected.params['x1']:.4f}" in page()
    assert "<script" not in page() and "<i>" not in page()
    assert name in html.unescape(re.sub("</?span>", "", page()))


@pytest.mark.slow
def test_an_estimator_that_cannot_run_is_listed(panel, capsys):
    panel.frame.drop(index=30).to_csv("holes.csv", index=False)
    assert (
        main(
            [
                "report",
                "holes.csv",
                *OWN,
                "--formula",
                "y ~ L(y) + x1 + x2",
                "--instrument-lags",
                "7",
            ]
        )
        == 0
    )
    assert "IVMG could not be fitted" in page() and "EM converged" in page()
    assert "IVMG is left out" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "culprit"),
    [
        (["absent.csv", *OWN, "--formula", "y ~ x1"], "absent.csv"),
        (["data.csv", *OWN], "formula not given"),
        (["data.csv", *OWN, "--formula", "y ~ wage"], "'wage'"),
        (["data.csv", *OWN, "--formula", "y ~ x1", "--instruments", "w"], "'w'"),
        (["--unit", "state"], "none was given"),
        (["--factors-x", "many"], "factors_x"),
        (["--colour"], "--colour"),
        (["-o", "data.csv"], ".html"),
    ],
)
def test_bad_input_fails_in_one_line_before_a_kernel(
    arguments, culprit, panel, capsys, monkeypatch
):
    monkeypatch.setattr(templates, "execute", None)
    panel.frame.to_csv("data.csv", index=False)
    Path("report.html").write_text("earlier")
    assert main(["report", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert culprit in line and page() == "earlier"


@pytest.mark.slow
def test_the_temperature_study(dataset):
    dataset("temperature")
    assert main(["study", "temperature", "-p", "draws", "199", "-o", "report.html"]) == 0
    assert "30 of the 30 coefficients" in page() and "12 of the 12" in page()
    assert not re.search(r"<script|<link|https?://|Traceback|stderr|draw/s", page())
    pn.study("temperature", period="1975-2000", average_lags=2, draws=20, output="report.html")
    assert "1975-2000" in page() and "of the 15 coefficients" not in page()


@pytest.mark.slow
def test_the_house_price_study(dataset):
    dataset("house_prices")
    assert main(["study", "house_prices", "-o", "report.html"]) == 0
    figures = ["0.3453", "1.0769", "1.1603", "1.1345", "0.4055", "2.1024", "2.1023", "0.3513"]
    figures += ["11.58", "5.23", "3.29", "2.53", "2.41 (0.00"]
    assert [figure for figure in [*figures, "3.985", "2.541"] if figure not in page()] == []


@pytest.mark.slow
def test_returns_to_scale_on_the_bundled_data():
    pn.study("returns_to_scale", draws=20, output="report.html")
    panel, inputs = pn.datasets.load("production"), "log(pc) + log(emp) + log(pcap)"
    total = pn.ipc(f"log(gsp) ~ {inputs}", panel, max_factors=5).params.sum()
    assert f"estimated at {total:.2f}" in page() and "not public" in page()


@pytest.mark.slow
def test_returns_to_scale_of_a_users_cost_function(panel):
    panel.frame.to_csv("costs.csv", index=False)
    model = {"formula": "y ~ x1 + x2 + z", "kind": "cost", "scale_terms": ["x1", "x2"]}
    pn.study(
        "returns_to_scale",
        file="costs.csv",
        unit="unit",
        time="time",
        draws=20,
        output="report.html",
        **model,
    )
    slopes = pn.ipc(model["formula"], panel, max_factors=5).params
    assert f"estimated at {1 / slopes[:2].sum():.2f}" in page() and "not public" not in page()


@pytest.mark.parametrize(
    ("arguments", "culprit"),
    [
        (["returns_to_scale", "-p", "kind", "cost"], "scale_terms"),
        (["returns_to_scale", "-p", "scale_terms", "log(gsp)"], "log(gsp)"),
        (["rainfall"], "rainfall"),
        (["temperature", "-p", "lags", "1"], "no lags"),
        (["temperature", "-p", "period", "recent"], "'recent'"),
        (["temperature", "-p", "draws", "0"], "draws"),
    ],
)
def test_a_study_checks_its_parameters_before_a_kernel(arguments, culprit, capsys, monkeypatch):
    monkeypatch.setattr(templates, "execute", None)
    assert main(["study", *arguments]) == 2
    assert culprit in capsys.readouterr().err


@pytest.mark.slow
def test_a_failure_in_the_kernel_leaves_an_earlier_report():
    Path("report.html").write_text("earlier")
    with pytest.raises(pn.PanelError, match="'wage'"):
        templates.run_template("own_data", {"formula": "sales ~ wage"}, "report.html", "")
    assert page() == "earlier" and not Path("report.ipynb").exists()


def test_the_readme_example_prints_what_the_readme_shows():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", readme, re.S).groups()
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == shown

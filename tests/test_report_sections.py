"""The sentences and tables of the own-data report, without a kernel."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelnb as pn
from panelnb.apps import report_data, report_evidence, report_findings
from panelnb.apps.templates import default_parameters
from panelnb.estimators.registry import ESTIMATORS

EVERY = [*ESTIMATORS, "ccepbc", "ifebc"]


@pytest.fixture
def report_on(panel, tmp_path):
    def fit(formula="y ~ L(y) + x1 + x2", frame=panel.frame, **options):
        frame.to_csv(tmp_path / "data.csv", index=False)
        given = {"file": tmp_path / "data.csv", "unit": "unit", "time": "time", "formula": formula}
        return report_findings.fit_report(default_parameters("own_data") | given | options)

    return fit


def all_text(report):
    tested = report_evidence.assumptions(report)
    tables = [report_evidence.estimators_table(report), report_evidence.diagnostics_table(tested)]
    return [
        *report_findings.findings(report),
        *report_findings.cautions(report),
        *report_evidence.rejections(tested),
        *(cell for table in tables for row in table.blocks[0] for cell in row),
        report_evidence.best_mean_group(report).estimator,
    ]


def test_nothing_is_decided_by_a_label(report_on):
    report = report_on("y ~ x1 + x2", estimators=EVERY, instruments=["x1", "x2"])
    fits = {name: replace(fit, estimator=f"<{fit.estimator}>") for name, fit in report.fits.items()}
    renamed = all_text(replace(report, fits=fits))
    assert renamed != all_text(report)

    def bare(texts):
        return [text.replace("<", "").replace(">", "") for text in texts]

    assert bare(renamed) == bare(all_text(report))


@pytest.mark.parametrize(
    ("estimators", "main", "grouped"),
    [
        (["fe", "mg"], "fe", "mg"),
        (["mg", "fe", "ife", "ccemg"], "ife", "ccemg"),
        (["FE", "CCEMG", "IVMG"], "ccemg", "ivmg"),
        ("iv2", "iv2", None),
    ],
)
def test_which_fits_are_quoted_and_drawn(report_on, estimators, main, grouped):
    report = report_on(estimators=estimators)
    assert report.main is report.recommended
    assert replace(report, recommended=None).main is report.fits[main]
    assert report_evidence.best_mean_group(report) is report.fits.get(grouped)


def test_the_report_quotes_the_recommendation_with_its_effects_and_instruments(report_on, panel):
    options = {"effects": "unit", "instruments": ["x1", "x2"], "instrument_lags": 1}
    report = report_on(estimators=["fe"], **options)
    expected = pn.recommend("y ~ L(y) + x1 + x2", panel, **options)
    np.testing.assert_allclose(report.main.params, expected.params)
    assert f"{expected.params['x1']:.2f}" in report_findings.findings(report)[1]
    assert next(iter(report_evidence.long_run_effects(report))).startswith("Recommended")


def test_a_report_without_a_recommendation_keeps_the_reason(report_on):
    report = report_on("y ~ x1 + x2", instruments=["x1"])
    assert report.recommended is None
    assert "too few instruments" in report.analysis.failures["A recommendation"]


def test_fixed_effects_stands_in_when_nothing_can_be_fitted(report_on):
    report = report_on(estimators=["ivmg"], instrument_lags=12, effects="none")
    report = replace(report, recommended=None)
    assert report.main is report.analysis.baseline
    assert report_findings.cautions(report)[0].startswith("IVMG could not be fitted")
    assert "against" not in report_findings.findings(report)[0]
    assert report_evidence.estimators_table(report).blocks[0][0][0] == "OLS: Pooled least squares"
    assert report_evidence.sensitivity_curve(report) is None


@pytest.mark.parametrize(
    ("estimates", "span", "sides"),
    [
        ([0.5, 0.3], "0.30 to 0.50", "The interval is above zero for all of them."),
        ([0.5, -0.3, 0], "−0.30 to 0.50", "above zero for 1 and below zero for 1 of them."),
        ([0.1, -0.1], "−0.10 to 0.10", "All their intervals include zero."),
    ],
)
def test_how_far_the_estimators_agree(estimates, span, sides):
    rows = pd.DataFrame({"estimate": estimates, "std_error": 0.1})
    rows = rows.assign(lower=rows.estimate - 0.2, upper=rows.estimate + 0.2)
    first, second = report_findings.agreement(rows)
    assert span in first and sides in second


def test_the_caution_on_instruments_names_the_estimators_that_ignore_them(report_on):
    report = report_on(estimators=["fe", "iv2", "ccep"], instruments=["x1", "x2"])
    assert "For FE and CCEP, no regressor" in report_findings.cautions(report)[-1]


def test_the_curve_keeps_the_reports_options_and_varies_the_rest(report_on):
    report = report_on(estimators=["iv2"], effects="unit", factors_u=1, instrument_lags=1)
    options = pd.DataFrame(
        f.options for f in report_evidence.sensitivity_curve(report).fits.values()
    )
    assert set(options.effects) == {"unit"}
    assert set(options.instrument_lags) == {1, 2, 3} and set(options.factors_u) == {1, 2, 3, "auto"}


def test_changes_skip_a_period_that_no_unit_has(report_on, panel):
    frame = panel.frame[panel.frame.time != panel.periods[10]]
    report = report_on("y ~ x1", frame, estimators=["fe"])
    grid = report_data.variable_grids(report.sample)["y"]
    assert list(np.flatnonzero(np.isnan(report_data.changes(grid, report.sample)[0]))) == [0, 10]
    by_formula = pn.cd_test("D(y)", panel.with_frame(frame))
    assert report_data.dependence_table(report).blocks[0][0][1] == f"{by_formula.stat:.1f}"


def test_the_summary_of_a_variable(report_on, panel):
    (row, _) = report_data.variables_table(report_on("y ~ x1", estimators=["fe"]).sample).blocks[0]
    y = panel.frame.y
    within = y - y.groupby(panel.frame.unit).transform("mean")
    expected = [y.mean(), y.std(ddof=0), within.std(ddof=0), y.min(), y.max()]
    assert row == ["y", *(f"{number:.3f}" for number in expected)]


@pytest.mark.slow
def test_the_bank_capital_study(dataset, tmp_path):
    fit = pn.iv2("CAR ~ L(CAR) + size + ROA + liquidity", dataset("bank_capital"), max_factors=3)
    page = pn.study("bank_capital", output=tmp_path / "banks.html").read_text(encoding="utf-8")
    assert f"closes in a quarter is {1 - fit.params['L(CAR)']:.2f}" in page
    assert "From then on" in page and "cannot be fitted" not in page

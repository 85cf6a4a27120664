"""CCE when a number would mean nothing: what is shown, and whether the advice works."""

import re

import numpy as np
import pandas as pd
import pytest

import panelnb as pn
from panelnb.apps.prose import with_interval
from panelnb.apps.report_findings import agreement
from panelnb.simulation.factor_panels import factor_panel
from panelnb.simulation.paper_designs import de_vos_panel

GROWTH = "log_rgdpo ~ L(log_rgdpo) + log_ck + log_ngd"
SHORT = "y ~ L(y) + x"


def codes(fit):
    return [note.code for note in fit.notes]


def assert_clean(text):
    assert not re.search(r"\bnan\b|e\+0\d", text, flags=re.IGNORECASE), text


@pytest.fixture(scope="module")
def persistent():
    panels = (de_vos_panel(25, 10, rho=0.95, seed=seed) for seed in range(50))
    fits = ((panel, pn.ccep(SHORT, panel, correction="analytic")) for panel in panels)
    return next(panel for panel, fit in fits if not fit.converged and "unstable" not in codes(fit))


@pytest.fixture(scope="module")
def rootless(persistent):
    return pn.ccep(SHORT, persistent, correction="analytic")


@pytest.mark.parametrize("cov", ["cluster", "pooled-variance", "bootstrap"])
def test_no_root_means_no_inference(persistent, cov):
    fit = pn.ccep(SHORT, persistent, correction="analytic", cov=cov, draws=20)
    percentile = cov == "bootstrap"
    for method in (fit.tidy, fit.long_run, fit.impulse_response):
        table = method(percentile=percentile)
        assert table.estimate.notna().all() and table.drop(columns="estimate").isna().all(axis=None)
    test = fit.wald_test("x = 0")
    assert np.isnan(test.pval) and str(test) == "not available"


def test_tables_and_sentences_say_that_it_is_unavailable(rootless, persistent):
    table = pn.compare(pn.fe(SHORT, persistent), rootless)
    shown = [table.to_text(), table.to_html(), table.to_latex(), table.to_markdown()]
    for text in [rootless.summary(), rootless.summary().html, *shown]:
        assert "n/a" in text
        assert_clean(text)
    assert not any("*" in row[2] for row in table.blocks[0])
    row = rootless.tidy().loc["x"]
    assert "no interval" in with_interval(row)
    assert "include zero" not in " ".join(agreement(pd.DataFrame([row, row], index=[0, 1])))


def test_figures_mark_the_missing_intervals(rootless, persistent):
    assert [text.get_text() for text in rootless.plot().axes[0].texts] == ["no interval"] * 2
    assert len(pn.compare(pn.fe(SHORT, persistent), rootless).plot().axes[0].texts) == 1
    axes = rootless.plot_response().axes[0]
    assert "no interval" in axes.get_title() + axes.get_title("left")
    curve = pn.specification_curve(SHORT, persistent, estimators="ccepbc", average_lags=0)
    assert "No standard errors" in curve.to_text()
    assert "no interval" in curve.plot().axes[0].get_title("right")


def test_a_simulation_counts_the_fits_without_standard_errors():
    run = pn.monte_carlo(
        "de_vos", estimators="ccepbc", n_units=25, n_periods=10, replications=30, progress=False
    )
    lacking = run.estimates.query("term == 'x'").std_error.isna().sum()
    assert f"no standard errors in {lacking} of 30 fits" in " ".join(run.notes)
    assert_clean(run.to_text())


def test_the_advice_without_a_root_works_on_the_growth_data(dataset):
    solow = dataset("solow")
    (note,) = pn.ccep(GROWTH, solow, correction="analytic").notes
    assert all(word in note for word in ("average_lags='auto'", "'jackknife'", "D(...)"))
    changes = "D(log_rgdpo) ~ L(D(log_rgdpo)) + D(log_ck) + D(log_ngd)"
    for fit in (
        pn.ccep(GROWTH, solow, correction="analytic", average_lags="auto"),
        pn.ccep(GROWTH, solow, correction="jackknife"),
        pn.ccep(changes, solow, correction="analytic"),
    ):
        assert (fit.std_errors < 0.15).all()


def test_the_covariance_changes_neither_sample_nor_estimate():
    panel = factor_panel(30, 20)
    panel = panel.with_frame(panel.frame.query("unit > 5 or time < 7"))
    plain, other = (pn.ccep("y ~ x1 + x2", panel, cov=cov) for cov in ("cluster", "nonparametric"))
    assert other.nobs == plain.nobs and other.n_units == 30
    np.testing.assert_allclose(other.params, plain.params)
    np.testing.assert_allclose(other.std_errors, plain.std_errors, rtol=0.25)
    with pytest.raises(pn.PanelError, match="cov='cluster'"):
        pn.ccep("y ~ x1 + x2", factor_panel(30, 6), cov="nonparametric")


@pytest.mark.parametrize("periods", [10, 13, 14, 17, 18, 30])
def test_the_jackknife_is_advised_only_where_it_has_room(periods):
    panel = de_vos_panel(30, periods)
    degrees = periods // 2 - 6  # a constant, three averages and two slopes
    assert ("jackknife" in pn.ccemg(SHORT, panel).notes[0]) == (degrees > 2)
    if degrees > 0:
        fit = pn.ccemg(SHORT, panel, correction="jackknife")
        assert ("short-halves" in codes(fit)) == (degrees <= 2)


def test_a_correction_that_would_be_refused_is_not_advised():
    panel = factor_panel(30, 40, rho=0.5)
    late = panel.with_frame(panel.frame.eval("policy = 1.0 * (time > 25 + unit % 6)"))
    assert "jackknife" not in pn.ccemg("y ~ L(y) + x1 + policy", late).notes[0]
    assert "analytic" not in pn.ccep("y ~ L(y) + L(y):x2 + x1", panel).notes[0]


@pytest.mark.parametrize("estimator", [pn.ccep, pn.ccemg])
def test_a_common_regressor_is_sent_to_observed_factors(estimator):
    panel = factor_panel(30, 20)
    panel = panel.with_frame(panel.frame.eval("oil = sin(time)").iloc[1:])
    with pytest.raises(pn.PanelError, match=re.escape("observed_factors=['oil']")):
        estimator("y ~ x1 + oil", panel)
    assert estimator("y ~ x1", panel, observed_factors=["oil"]).facts["Observed factors"] == "oil"
    with pytest.raises(pn.PanelError, match="Leave such dummies out"):
        estimator("y ~ x1 + C(time)", panel)


def test_ccep_on_very_short_units_advises_an_estimator_that_works():
    panel = factor_panel(40, 20)
    sparse = panel.with_frame(panel.frame.query("(unit + time) % 7 == 0"))
    with pytest.raises(pn.PanelError, match="or fe, which"):
        pn.ccep("y ~ x1", sparse)
    assert pn.fe("y ~ x1", sparse).std_errors.notna().all()

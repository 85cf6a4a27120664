"""Factors by EM: the balanced case, literal regressions, bias and size."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import panelnb as pn
from panelnb.core import holes
from panelnb.core.holes import Cells
from panelnb.estimators import iterated_pc
from panelnb.estimators.unbalanced import FIRST_STRETCH, search_cells
from panelnb.fitting.counting import without_further_fits
from panelnb.fitting.grids import Grids
from panelnb.simulation.experiments import experiment, scorecard
from panelnb.simulation.factor_panels import factor_panel, panel_from_grids, with_holes

STATIC, DYNAMIC = "y ~ x1 + x2", "y ~ L(y) + x1 + x2"
ESTIMATORS = {
    "iv2": partial(pn.iv2, DYNAMIC, standardize=True, factors_x=2),
    "ivmg": partial(pn.ivmg, DYNAMIC),
    "ife": partial(pn.ife, STATIC, max_factors=4),
    "ipc": partial(pn.ipc, STATIC, max_factors=2, effects="twoway"),
}


@pytest.fixture(params=ESTIMATORS)
def estimate(request):
    return ESTIMATORS[request.param]


@pytest.fixture(scope="module")
def holed():
    return with_holes(factor_panel(50, 30))


def test_the_path_for_holes_gives_the_balanced_answer(estimate, monkeypatch):
    panel = factor_panel(50, 30)
    balanced = estimate(panel)
    monkeypatch.setattr(Cells, "full", property(lambda cells: cells.mask.size == 1))
    forced = estimate(panel)
    assert forced.factor_counts == balanced.factor_counts and "Holes" in forced.facts
    np.testing.assert_allclose(forced.tidy().iloc[:, :2], balanced.tidy().iloc[:, :2], atol=1e-4)


def test_unit_effects_labels_and_scale_do_not_matter(estimate, holed):
    fit = estimate(holed)
    changed = holed.frame.eval("y = 1000 * (y + 20 * sin(unit))\nunit = unit * 7 % 53")
    other = estimate(holed.with_frame(changed.sample(frac=1, random_state=0)))
    scale = np.where(fit.params.index == "L(y)", 1, 1000)
    np.testing.assert_allclose(other.params / scale, fit.params, atol=1e-3)
    assert fit.converged and "EM converged" in fit.summary()
    np.testing.assert_allclose(fit.resids.groupby("unit").sum(), 0, atol=1e-3)


def test_short_units_are_left_out_and_named(estimate, holed):
    fit = estimate(holed.with_frame(holed.frame.query("unit != 9 or 14 < time < 18")))
    assert 9 in fit.sample.units_left_out


def test_a_bootstrap_draw_is_a_fit_on_the_drawn_units(estimate, holed):
    fit = estimate(holed, cov="bootstrap", draws=3, seed=5)
    units = fit.sample.units[np.random.default_rng([5, 2]).integers(fit.n_units, size=fit.n_units)]
    parts = [holed.frame[holed.frame.unit == old].assign(unit=new) for new, old in enumerate(units)]
    drawn = estimate(holed.with_frame(pd.concat(parts)))
    assert drawn.factor_counts == fit.factor_counts
    np.testing.assert_allclose(fit.bootstrap_params.iloc[2], drawn.params, atol=1e-3)


def test_the_figures_are_drawn(estimate, holed):
    fit = estimate(holed)
    assert fit.plot_scree().axes
    assert fit.local_minima is None or fit.plot_objective().axes


def test_failure_of_em_is_reported(holed, monkeypatch):
    monkeypatch.setattr(holes, "TOLERANCE", 0)
    fit = pn.iv2(STATIC, holed)
    assert fit.converged is False and "EM did not converge" in fit.notes[0]


@pytest.mark.parametrize("effects", ["twoway", "unit", "time", "none"])
def test_the_projection_is_a_regression_on_the_observed_cells(effects):
    rng = np.random.default_rng(0)
    mask, F = (
        rng.random((12, 10)) > 0.2,
        np.linalg.qr(np.column_stack([np.ones(10), rng.normal(size=10)])).Q[:, 1:],
    )
    data, (unit, period) = rng.normal(size=(12, 10)) * mask, np.nonzero(mask)
    dummies = {"unit": [np.eye(12)[unit]], "time": [np.eye(10)[period]], "none": []}
    design = np.hstack(
        [np.eye(12)[unit] * F[period], *dummies.get(effects, dummies["unit"] + dummies["time"])]
    )
    literal = data[mask] - design @ np.linalg.lstsq(design, data[mask])[0]
    np.testing.assert_allclose(
        Cells(mask, effects).project(data, np.sqrt(10) * F)[mask], literal, atol=1e-9
    )


@pytest.mark.parametrize(
    ("estimator", "correction"),
    [(pn.ife, "bai"), (pn.ife, "moon-weidner"), (pn.ife, "jackknife"), (pn.ipc, "jackknife")],
)
def test_corrections_refuse_holes_and_name_an_alternative(estimator, correction, holed):
    with pytest.raises(pn.PanelError, match=r"unbalanced.*iv2"):
        estimator(STATIC, holed, correction=correction)


def visible_factor_panel(seed):
    """A factor in x and in the error, whose loadings have the nonzero mean that CCE needs."""
    rng = np.random.default_rng(seed)
    common = np.outer(rng.normal(1, 0.7, size=200), rng.normal(size=30))
    effects = rng.normal(size=(200, 1))
    x = effects + common + rng.normal(size=(200, 30))
    return panel_from_grids(y=effects + x + common + rng.normal(size=(200, 30)), x=x)


CASES = {
    "iv2": (
        partial(factor_panel, 150, 36, rho=0.5),
        partial(pn.iv2, DYNAMIC),
        {"L(y)": 0.5, "x1": 1},
    ),
    "ivmg": (
        partial(factor_panel, 80, 60, rho=0.5, spread=0.3),
        partial(pn.ivmg, DYNAMIC, factors_x=2),
        {"L(y)": 0.5, "x1": 1},
    ),
    "ife": (
        partial(factor_panel, 100, 30),
        partial(pn.ife, STATIC, factors=2, start="ols"),
        {"x1": 1},
    ),
    "ipc": (
        lambda seed: pn.designs.peng(80, 60, as_printed=True, seed=seed).panel,
        partial(pn.ipc, STATIC, max_factors=4, group_rule="trace", start="ols"),
        {"x1": 1},
    ),
    "ccep": (visible_factor_panel, partial(pn.ccep, "y ~ x", demean_averages=True), {"x": 1}),
    "ccemg": (visible_factor_panel, partial(pn.ccemg, "y ~ x", demean_averages=True), {"x": 1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_bias_and_size_with_holes(name):
    design, estimator, truth = CASES[name]
    results = experiment(
        lambda seed: with_holes(design(seed=seed), seed), {name: estimator}, truth, 150
    )
    scores = scorecard(results)
    assert (scores.bias.abs() < scores.rmse / 2).all()
    # Both bounds are three Monte Carlo standard errors. Coverage cannot exceed 95% by so much,
    # so intervals of one standard error, which should cover 68%, show if they are too wide.
    assert (scores.coverage > 0.896).all()
    covered = (results.estimate - results.truth).abs() < results.std_error
    shares = covered.groupby(results.term).mean()
    np.testing.assert_allclose(shares, 0.683, atol=3 * np.sqrt(0.683 * 0.317 / 150))


def test_cce_with_holes_removes_a_factor_that_biases_fixed_effects():
    panel = with_holes(visible_factor_panel(seed=0))
    assert pn.fe("y ~ x", panel).conf_int().lower["x"] > 1.1
    for estimator in (pn.ccep, pn.ccemg):
        fit = estimator("y ~ x", panel, demean_averages=True)
        assert abs(fit.params["x"] - 1) < 3 * fit.std_errors["x"] < 0.1


def test_the_search_finds_a_minimum_that_only_the_holes_make():
    panel = with_holes(pn.datasets.load("production"), 2)
    fit = pn.ife("log(gsp) ~ log(pc) + log(emp) + log(pcap)", panel, factors=2)
    alone = pn.ife(fit.sample.formula, panel, factors=2, start="ols")
    assert np.sum(fit.resids**2) < 0.98 * np.sum(alone.resids**2)


def test_groups_that_share_no_period_are_refused(estimate):
    panel = factor_panel(50, 40)
    with pytest.raises(pn.PanelError, match="2 groups that share no period"):
        estimate(panel.with_frame(panel.frame.query("(unit > 25) == (time > 20)")))


def test_ipc_says_when_its_search_was_cut_short(holed):
    with pytest.warns(UserWarning, match="did not converge"):
        fit = pn.ipc(STATIC, holed, max_factors=4, max_steps=1)
    assert fit.converged is False and "not-converged" in [note.code for note in fit.notes]


def test_ipc_has_converged_if_only_its_spare_factors_drift(cigarettes):
    fit = pn.ipc(STATIC, with_holes(cigarettes), max_factors=10, start="ols")
    cells = Cells(fit.sample.mask)
    assert not search_cells(fit.sample.data, cells, 10, "ols", FIRST_STRETCH)[0][0].converged
    assert fit.converged and "not-converged" not in [note.code for note in fit.notes]


@pytest.mark.filterwarnings("ignore:The search did not converge")
@pytest.mark.parametrize(
    ("moves", "converged"), [([0.05], True), ([1, 0.3, 0.05], True), ([1, 1, 1, 1], False)]
)
def test_ipc_goes_on_until_its_slopes_have_settled(moves, converged, monkeypatch):
    # Ten factors in 17 periods with holes drift where rounding takes them, so the slopes that
    # each longer descent would report are given here, in standard errors.
    slopes = iter(np.cumsum([0, *moves]))
    monkeypatch.setattr(iterated_pc, "_reported", lambda *_: (np.full(2, next(slopes)), np.ones(2)))
    panel = with_holes(pn.datasets.load("production"))
    with without_further_fits():
        fit = pn.ipc("log(gsp) ~ log(pc) + log(emp)", panel, max_factors=10)
    assert next(slopes, None) is None and fit.converged == converged
    assert ("not-converged" in [note.code for note in fit.notes]) != converged


def test_the_slopes_by_which_ipc_judges_a_descent_are_those_that_it_reports():
    panel = with_holes(pn.datasets.load("production"))
    fit = pn.ipc("log(gsp) ~ log(pc) + log(emp)", panel, max_factors=4)
    first = fit.intermediate_params["first"].to_numpy()
    slopes, _ = iterated_pc._reported(Grids(fit.sample, "none"), 4, "paper", first)
    np.testing.assert_allclose(slopes, fit.params, rtol=1e-6)

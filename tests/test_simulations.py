"""Bias and test size. Bounds are three Monte Carlo standard errors around the published figure."""

from functools import partial

import numpy as np
import pytest

import panelnb as pn
from panelnb.simulation.experiments import experiment, scorecard
from panelnb.simulation.factor_panels import factor_panel
from panelnb.simulation.paper_designs import norkute_panel

pytestmark = pytest.mark.slow

DYNAMIC = "y ~ L(y) + x1 + x2"
R = 400


def assert_near(scores, bias, rmse, size, rounding=0.0005):
    assert abs(scores.bias - bias) < 3 * rmse / np.sqrt(R) + rounding
    assert abs(scores.rmse - rmse) < 3 * rmse / np.sqrt(2 * R) + rounding
    assert abs(1 - scores.coverage - size) < 3 * np.sqrt(size * (1 - size) / R)


def test_table_1_of_norkute_et_al_at_200_units_and_50_periods():
    fits = {"IV2": partial(pn.iv2, DYNAMIC), "IVMG": partial(pn.ivmg, DYNAMIC, max_factors=3)}
    scores = scorecard(experiment(partial(norkute_panel, 200, 50), fits, {"L(y)": 0.5, "x1": 3}, R))
    assert_near(scores.loc["L(y)", "IV2"], 0.000, 0.007, 0.057)
    assert_near(scores.loc["x1", "IV2"], 0.000, 0.029, 0.058)
    assert_near(scores.loc["L(y)", "IVMG"], -0.004, 0.009, 0.092)
    assert_near(scores.loc["x1", "IVMG"], 0.007, 0.036, 0.069)


def test_size_of_the_j_test():
    pvalues = [pn.iv2(DYNAMIC, norkute_panel(200, 25, seed=seed)).j_test.pval for seed in range(R)]
    assert abs(np.mean(np.less(pvalues, 0.05)) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / R)


@pytest.mark.parametrize("estimator", [pn.fe, pn.mg])
def test_size_with_holes_and_random_slopes(estimator):
    def design(seed):
        panel = factor_panel(100, 20, factors_x=0, factors_u=0, spread=0.5, seed=seed)
        return panel.with_frame(panel.frame.sample(frac=0.75, random_state=seed))

    results = experiment(design, {"": partial(estimator, "y ~ x1 + x2")}, {"x1": 1}, R)
    # Nothing is published here, but the standard errors say what the RMSE should be.
    promised_rmse = np.sqrt(np.mean(results.std_error**2))
    assert_near(scorecard(results).iloc[0], 0, promised_rmse, 0.05)


@pytest.mark.parametrize("estimator", [pn.fe, pn.mg, pn.iv2, pn.ivmg])
def test_the_bootstrap_agrees_with_the_formula(estimator):
    panel = factor_panel(200, 30, rho=0.4)
    ratio = estimator(DYNAMIC, panel, cov="bootstrap", draws=200).std_errors
    assert (ratio / estimator(DYNAMIC, panel).std_errors).between(0.8, 1.25).all()

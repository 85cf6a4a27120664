"""Fixed effects, the mean group and what a fit reports, against literal formulas."""

import numpy as np
import pandas as pd
import pytest
from literal import annihilator, assert_equal, less_effects, model_arrays
from numpy.linalg import inv, matrix_rank
from scipy import stats

import panelnb as pn
from panelnb.simulation.factor_panels import with_holes

STATIC = "y ~ x1 + x2"
REGRESSORS = [("x1", 0), ("x2", 0)]


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("absorb", [[], ["region:time"]])
def test_fe_is_least_squares_with_dummies(absorb, holes, panel):
    panel = with_holes(panel) if holes else panel
    frame = panel.frame.assign(region=panel.frame.unit % 3)
    periods = frame.time + 100 * frame.region if absorb else frame.time
    D = np.hstack([pd.get_dummies(codes, dtype=float) for codes in (frame.unit, periods)])
    M = annihilator(D)
    y = M @ frame.y.to_numpy()
    X = M @ frame[["x1", "x2"]].to_numpy()
    bread = inv(X.T @ X)
    beta = bread @ X.T @ y
    e = y - X @ beta
    same_unit = np.equal.outer(frame.unit.to_numpy(), frame.unit.to_numpy())
    error_covariances = {
        "iid": np.eye(len(e)) * (e @ e) / (len(e) - matrix_rank(D) - 2),
        "robust": np.diag(e**2),
        "cluster": np.outer(e, e) * same_unit,
    }
    for cov, Omega in error_covariances.items():
        fit = pn.fe(STATIC, panel.with_frame(frame), absorb=absorb, cov=cov)
        assert_equal(fit.params, beta)
        assert_equal(fit.resids, e)
        assert_equal(fit.cov, bread @ X.T @ Omega @ X @ bread)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("effects", ["unit", "twoway", "none"])
def test_mg_averages_classical_regressions(effects, holes, panel):
    panel = with_holes(panel) if holes else panel
    y, X = (less_effects(values, effects) for values in model_arrays(panel, REGRESSORS))
    estimates, std_errors = [], []
    for y_i, X_i in zip(y, X, strict=True):
        seen = ~np.isnan(y_i)
        W = np.column_stack([np.ones(seen.sum()), X_i[seen]])
        theta = inv(W.T @ W) @ W.T @ y_i[seen]
        variance = np.sum((y_i[seen] - W @ theta) ** 2) / (seen.sum() - 3)
        estimates.append(theta)
        std_errors.append(np.sqrt(variance * np.diag(inv(W.T @ W))))
    reported = slice(None) if effects == "none" else slice(1, None)
    estimates = np.array(estimates)[:, reported]

    fit = pn.mg(STATIC, panel, effects=effects)
    assert_equal(fit.unit_params, estimates)
    assert_equal(fit.unit_std_errors, np.array(std_errors)[:, reported])
    assert_equal(fit.params, estimates.mean(axis=0))
    assert_equal(fit.cov, np.cov(estimates, rowvar=False) / 40)


def test_mg_with_a_coefficient_that_some_units_do_not_identify(panel):
    frame = panel.frame.assign(x2=panel.frame.x2.where(panel.frame.unit > 5, 1.0))
    skipped = pn.mg(STATIC, panel.with_frame(frame))
    assert list(skipped.unit_params.count()) == [40, 35]
    assert_equal(skipped.params, skipped.unit_params.mean())
    assert_equal(skipped.std_errors, skipped.unit_params.sem())

    # Such a unit spends no degree of freedom on x2.
    first = frame.query("unit == 1")
    line = stats.linregress(first.x1, first.y)
    assert skipped.unit_params.x1[1] == pytest.approx(line.slope)
    assert skipped.unit_std_errors.x1[1] == pytest.approx(line.stderr)

    zeroed = pn.mg(STATIC, panel.with_frame(frame), unidentified="zero")
    assert_equal(zeroed.params, skipped.unit_params.fillna(0).mean())
    assert_equal(zeroed.cov, skipped.unit_params.fillna(0).cov() / 40)


@pytest.mark.parametrize("estimator", [pn.fe, pn.mg, pn.ccep])
def test_the_bootstrap_covariance_is_that_of_the_draws(estimator, panel):
    fit = estimator(STATIC, panel, cov="bootstrap", draws=10)
    deviations = fit.bootstrap_params - fit.bootstrap_params.mean()
    assert len(deviations.drop_duplicates()) == 10
    assert_equal(fit.cov, deviations.T @ deviations / 9)


def test_p_values_come_from_the_normal_and_chi_squared_laws(panel):
    fit = pn.fe("y ~ x1 + x2 + z", panel)
    z = fit.params / np.sqrt(np.diag(fit.cov))
    assert_equal(fit.tstats, z)
    np.testing.assert_allclose(fit.pvalues, 2 * stats.norm.sf(np.abs(z)))
    test = fit.wald_test("z = 0, x1 = 2 * x2")
    assert test.df == 2
    assert test.pval == pytest.approx(stats.chi2.sf(test.stat, 2), rel=1e-9, abs=0)


@pytest.mark.parametrize("cumulative", [False, True])
def test_impulse_responses_solve_the_difference_equation(cumulative, panel):
    fit = pn.fe("y ~ L(y, [1, 2]) + L(x1, [0, 1])", panel)

    def path(theta):
        rho_1, rho_2, beta_0, beta_1 = theta
        x = np.ones(6) if cumulative else np.eye(6)[0]
        L = np.eye(6, k=-1)
        return inv(np.eye(6) - rho_1 * L - rho_2 * L @ L) @ (beta_0 * x + beta_1 * L @ x)

    theta = fit.params.to_numpy()
    G = np.column_stack([(path(theta + h) - path(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    table = fit.impulse_response(5, cumulative=cumulative)
    assert_equal(table.estimate, path(theta))
    assert_equal(table.std_error, np.sqrt(np.diag(G @ fit.cov.to_numpy() @ G.T)), 1e-6)
    assert fit.long_run().estimate.item() == pytest.approx(theta[2:].sum() / (1 - theta[:2].sum()))

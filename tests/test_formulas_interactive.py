"""The corrections and covariances of IFE, and the steps of IPC, against literal formulas."""

import numpy as np
import pytest
from literal import (
    annihilator,
    assert_equal,
    bartlett_weights,
    less_effects,
    model_arrays,
    principal_components,
)
from numpy.linalg import inv

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel, with_holes
from panelnb.simulation.paper_designs import peng_panel

STATIC, DYNAMIC = "y ~ x1 + x2", "y ~ L(y) + x1 + x2"
STATIC_TERMS = [("x1", 0), ("x2", 0)]


class LeastSquares:
    """The matrices of Moon and Weidner (2017) at given slopes, with regressors first in X and Z."""

    def __init__(self, y, X, beta, count):
        self.y = y
        self.X = np.moveaxis(X, -1, 0)
        self.L, self.F = principal_components(y - X @ beta, count)
        self.M_L = annihilator(self.L)
        self.M_F = annihilator(self.F)
        self.e = (y - X @ beta) @ self.M_F
        self.Z = self.M_L @ self.X @ self.M_F
        self.bread = inv(np.einsum("kit,lit->kl", self.Z, self.Z))

    def feedback(self, times, bandwidth, constant):
        """N times B1."""
        T = len(times)
        factors = np.column_stack([self.F, np.ones(T)]) if constant else self.F
        P = np.eye(T) - annihilator(factors)
        pairs = [(t, s) for t in range(T) for s in range(T) if 0 < times[s] - times[t] <= bandwidth]
        return sum(P[t, s] * self.X[:, :, s] @ self.e[:, t] for t, s in pairs)

    def variance_terms(self, band):
        """T times B2 plus N times B3, with the weights `band` on the errors' autocovariances."""
        K = self.F @ inv(self.F.T @ self.F) @ inv(self.L.T @ self.L) @ self.L.T
        by_unit = np.diag(np.sum(self.e**2, axis=1))
        by_period = band * (self.e.T @ self.e)
        return np.array(
            [
                np.trace(by_unit @ self.M_L @ X @ K) + np.trace(by_period @ self.M_F @ X.T @ K.T)
                for X in self.X
            ]
        )

    def covariances(self, beta):
        """Only the clustered covariance takes its residuals at the corrected estimate `beta`."""
        errors = self.y - np.tensordot(beta, self.X, 1)
        scores = np.einsum("kit,it->ki", self.Z, errors)
        middles = {
            "cluster": scores @ scores.T,
            "robust": np.einsum("kit,lit,it->kl", self.Z, self.Z, self.e**2),
            "iid": inv(self.bread) * np.mean(self.e**2),
        }
        return {cov: self.bread @ middle @ self.bread for cov, middle in middles.items()}


@pytest.mark.parametrize(
    ("options", "constant", "bandwidth"),
    [
        ({"effects": "twoway"}, True, 2),  # the fourth root of 29 periods
        ({"effects": "unit", "bandwidth": 4}, True, 4),
        ({"effects": "unit", "constant_in_factors": False}, False, 2),
        ({"effects": "time"}, False, 2),
        ({"effects": "none", "bandwidth": 1}, False, 1),
    ],
)
def test_the_moon_weidner_correction_and_its_covariances(options, constant, bandwidth):
    panel = factor_panel(35, 30, rho=0.4)
    arrays = model_arrays(panel, [("y", 1), *STATIC_TERMS], lost=1)
    y, X = (less_effects(values, options["effects"]) for values in arrays)
    beta = pn.ife(DYNAMIC, panel, factors=2, effects=options["effects"]).params.to_numpy()
    at = LeastSquares(y, X, beta, 2)
    bias = at.feedback(range(29), bandwidth, constant) + at.variance_terms(np.eye(29))
    corrected = beta + at.bread @ bias
    for cov, matrix in at.covariances(corrected).items():
        fit = pn.ife(DYNAMIC, panel, factors=2, correction="moon-weidner", cov=cov, **options)
        assert_equal(fit.params, corrected)
        assert_equal(fit.cov, matrix)


@pytest.mark.parametrize("correction", ["bai", "moon-weidner"])
def test_a_bandwidth_counts_steps_on_the_calendar(correction, panel):
    panel = panel.with_frame(panel.frame.query("time not in [5, 12, 13]"))
    times = np.unique(panel.frame.time)
    y, X = (less_effects(values, "twoway") for values in model_arrays(panel, STATIC_TERMS))
    beta = pn.ife(STATIC, panel, factors=2).params.to_numpy()
    at = LeastSquares(y, X, beta, 2)
    if correction == "bai":
        bias = at.variance_terms(bartlett_weights(times, 2))
    else:
        bias = at.feedback(times, 2, constant=True) + at.variance_terms(np.eye(21))
    fit = pn.ife(STATIC, panel, factors=2, correction=correction)
    assert_equal(fit.params - beta, at.bread @ bias, 1e-5)


def test_ife_reports_its_factors_and_their_share(panel):
    fit = pn.ife(STATIC, panel, factors=2)
    y, X = (less_effects(values, "twoway") for values in model_arrays(panel, STATIC_TERMS))
    errors = y - X @ fit.params.to_numpy()
    L, F = principal_components(errors, 2)
    assert_equal(fit.loadings @ fit.factors.T, L @ F.T)
    assert_equal(fit.factors.T @ fit.factors, 24 * np.eye(2))
    assert_equal(fit.resids.unstack(), errors - L @ F.T)
    assert fit.factor_share == pytest.approx(np.sum((L @ F.T) ** 2) / np.sum(errors**2))


def off_effects_and_factors(panel, fit):
    """M for the derivatives of the fitted values in the effects, the loadings and the factors."""
    units = np.eye(fit.n_units)[panel.frame.unit - 1]
    periods = np.eye(fit.n_periods)[panel.frame.time - 1]
    columns = [units, periods]
    for F, L in zip(fit.factors.to_numpy().T, fit.loadings.to_numpy().T, strict=True):
        columns += [units * (periods @ F)[:, None], periods * (units @ L)[:, None]]
    return annihilator(np.hstack(columns))


def test_ife_with_holes_is_nonlinear_least_squares_on_the_observed_cells():
    panel = with_holes(factor_panel(25, 20))
    fit = pn.ife(STATIC, panel, factors=2)
    frame = panel.frame
    units = np.eye(25)[frame.unit - 1]
    M = off_effects_and_factors(panel, fit)
    Z = M @ frame[["x1", "x2"]].to_numpy()
    bread = inv(Z.T @ Z)
    beta = bread @ Z.T @ frame.y.to_numpy()
    e = M @ frame.y.to_numpy() - Z @ beta
    influence = units.T @ (Z * e[:, None]) @ bread
    # EM stops at a squared gradient of 1e-9, so about four digits are right.
    assert_equal(fit.params, beta, 1e-4)
    assert_equal(fit.resids, e, 1e-3)
    assert_equal(fit.cov, influence.T @ influence, 1e-3)
    assert_equal(pn.ife(STATIC, panel, factors=2, cov="iid").cov, bread * np.mean(e**2), 1e-3)


def literal_groups(errors, most, rule):
    """Step 2 of Peng et al. (2021): the groups' sizes, and each round's threshold."""
    N = len(errors)
    if rule == "trace":
        mock = np.sum(errors**2) / N
    else:
        mock = np.sum((errors @ annihilator(principal_components(errors, most)[1])) ** 2) / N
    tau = 1 / np.log(max(mock, N))
    groups, thresholds = [], []
    while True:
        values = [mock, *np.linalg.eigvalsh(errors.T @ errors / N)[::-1]]
        ratios = [
            values[d + 1] / values[d] if values[d] / mock >= tau else 1 for d in range(most + 1)
        ]
        size = int(np.argmin(ratios))
        thresholds.append(tau * mock)
        if size == 0 or sum(groups) + size > most:
            return tuple(groups), thresholds
        groups.append(size)
        errors = errors @ annihilator(principal_components(errors, size)[1])
        mock = np.sum(errors**2) / N
        if rule == "reset":
            tau = 1 / np.log(max(mock, N))


@pytest.mark.parametrize("rule", ["paper", "reset", "trace"])
@pytest.mark.parametrize("seed", range(3))
def test_the_three_steps_of_ipc(rule, seed):
    panel = peng_panel(40, 50, seed=seed)
    y, X = model_arrays(panel, STATIC_TERMS)
    options = {"max_factors": 5, "group_rule": rule, "start": "ols"}
    fit = pn.ipc(STATIC, panel, **options)

    first = pn.ife(STATIC, panel, factors=5, effects="none", start="ols").params.to_numpy()
    assert_equal(fit.intermediate_params["first"], first)

    groups, thresholds = literal_groups(y - X @ first, 5, rule)
    assert fit.factor_groups == groups
    np.testing.assert_allclose(fit.group_rounds.threshold, thresholds, rtol=1e-6)

    at = LeastSquares(y, X, first, sum(groups))
    XMX = sum(X_i.T @ at.M_F @ X_i for X_i in X)
    conditional = inv(XMX) @ np.einsum("itk,it->k", X, y @ at.M_F)
    final = first + at.bread @ XMX @ (conditional - first)
    assert_equal(fit.intermediate_params["conditional"], conditional)
    assert_equal(fit.params, final)

    scores = np.einsum("kit,it->ki", at.Z, y - X @ final)
    clustered = pn.ipc(STATIC, panel, cov="cluster", **options)
    assert_equal(clustered.cov, at.bread @ scores @ scores.T @ at.bread, 1e-6)

    sizes = np.array([np.sum(L**2) for L in np.split(at.L, np.cumsum(groups)[:-1], axis=1)])
    np.testing.assert_allclose(fit.trend_gaps, np.log(sizes[:-1] / sizes[1:]) / np.log(50), 1e-6)


def test_with_holes_ipc_takes_each_units_variance_over_its_own_periods():
    panel = with_holes(factor_panel(25, 20))
    fit = pn.ipc(STATIC, panel, max_factors=2, group_rule="er", effects="twoway")
    assert fit.factor_groups == (2,)
    M = off_effects_and_factors(panel, fit)
    Z = M @ panel.frame[["x1", "x2"]].to_numpy()
    variances = (fit.resids**2).groupby("unit").transform("mean").to_numpy()
    bread = inv(Z.T @ Z)
    assert_equal(fit.cov, bread @ Z.T @ np.diag(variances) @ Z @ bread, 1e-2)

"""The covariances of CCE, and its jackknife and recursive means, against literal formulas."""

import numpy as np
import pytest
from literal import annihilator, assert_equal, model_arrays, wide
from numpy.linalg import inv
from scipy import optimize

import panelnb as pn
from panelnb.simulation.factor_panels import with_holes
from panelnb.simulation.paper_designs import de_vos_panel

STATIC, DYNAMIC = "y ~ x1 + x2", "y ~ L(y) + x1 + x2"
STATIC_TERMS = [("x1", 0), ("x2", 0)]
DYNAMIC_TERMS = [("y", 1), *STATIC_TERMS]


def project(y, W, further=(), constant=True, demeaned=False):
    """Each unit's M y, M W and the trace of M, over its own periods."""
    variables = [y, *np.moveaxis(W, -1, 0), *further]
    if demeaned:
        variables = [v - np.nanmean(v, axis=1, keepdims=True) for v in variables]
    columns = [np.nanmean(v, axis=0) for v in variables]
    if constant:
        columns.append(np.ones(y.shape[1]))
    Q = np.column_stack(columns)
    units = []
    for y_i, W_i in zip(y, W, strict=True):
        seen = ~np.isnan(y_i)
        M = annihilator(Q[seen])
        units.append((M @ y_i[seen], M @ W_i[seen], np.trace(M)))
    return units


def pooled(units):
    """CCEP, and each unit's influence on it."""
    bread = inv(sum(W.T @ W for _, W, _ in units))
    theta = bread @ sum(W.T @ y for y, W, _ in units)
    return theta, np.array([bread @ W.T @ (y - W @ theta) for y, W, _ in units])


def separate(units):
    """Each unit's own estimates, and their classical standard errors."""
    estimates, std_errors = [], []
    for y, W, room in units:
        theta = inv(W.T @ W) @ W.T @ y
        variance = np.sum((y - W @ theta) ** 2) / (room - len(theta))
        estimates.append(theta)
        std_errors.append(np.sqrt(variance * np.diag(inv(W.T @ W))))
    return np.array(estimates), np.array(std_errors)


def assert_pooled(fit, theta, influence):
    assert_equal(fit.params, theta)
    assert_equal(fit.cov, influence.T @ influence)


def assert_mean_group(fit, estimates, std_errors):
    assert_equal(fit.unit_params, estimates)
    assert_equal(fit.unit_std_errors, std_errors)
    assert_equal(fit.params, estimates.mean(axis=0))
    assert_equal(fit.cov, np.cov(estimates, rowvar=False) / len(estimates))


@pytest.mark.parametrize(("holes", "demeaned"), [(False, False), (True, False), (True, True)])
def test_uncorrected_estimates_and_covariances(holes, demeaned, panel):
    panel = with_holes(panel) if holes else panel
    units = project(*model_arrays(panel, STATIC_TERMS), demeaned=demeaned)
    estimates, std_errors = separate(units)
    assert_pooled(pn.ccep(STATIC, panel, demean_averages=demeaned), *pooled(units))
    assert_mean_group(pn.ccemg(STATIC, panel, demean_averages=demeaned), estimates, std_errors)

    # Pesaran's (2006) nonparametric covariance, with equal weights.
    N = len(units)
    S = np.array([W.T @ W for _, W, _ in units])
    deviations = estimates - estimates.mean(axis=0)
    R = sum(S_i @ np.outer(d, d) @ S_i for S_i, d in zip(S, deviations, strict=True)) / (N - 1)
    Psi = S.mean(axis=0)
    fit = pn.ccep(STATIC, panel, demean_averages=demeaned, cov="nonparametric")
    assert_equal(fit.cov, inv(Psi) @ R @ inv(Psi) / N)


@pytest.mark.parametrize("last", [23, 24])
@pytest.mark.parametrize("extra", [[], ["z"]])
def test_the_jackknife_combines_three_estimates_and_their_influences(extra, last, panel):
    panel = panel.with_frame(panel.frame[panel.frame.time <= last])
    y, W = model_arrays(panel, DYNAMIC_TERMS, lost=1)
    further = [wide(panel, name)[:, 1:] for name in extra]
    # Both 22 and 23 periods have a first half of 11.
    parts = [
        project(y[:, part], W[:, part], [v[:, part] for v in further])
        for part in (slice(None), slice(11), slice(11, None))
    ]

    def jackknife(full, first, second):
        return 2 * full - (first + second) / 2

    thetas, influences = zip(*map(pooled, parts), strict=True)
    fit = pn.ccep(DYNAMIC, panel, correction="jackknife", extra_averages=extra)
    assert_pooled(fit, jackknife(*thetas), jackknife(*influences))

    estimates, std_errors = zip(*map(separate, parts), strict=True)
    fit = pn.ccemg(DYNAMIC, panel, correction="jackknife", extra_averages=extra)
    assert_mean_group(fit, jackknife(*estimates), std_errors[0])


@pytest.mark.parametrize("extra", [[], ["z"]])
def test_recursive_means_subtract_only_the_past(extra, panel):
    levels = wide(panel, "y")
    periods = range(2, levels.shape[1])

    def adjusted(name):
        values = wide(panel, name)  # its first period is lost to the lag
        return np.column_stack([values[:, t] - values[:, 1:t].mean(axis=1) for t in periods])

    past = np.column_stack([levels[:, :t].mean(axis=1) for t in periods])
    W = np.stack([levels[:, 1:-1] - past, adjusted("x1"), adjusted("x2")], axis=-1)
    units = project(levels[:, 2:] - past, W, [adjusted(name) for name in extra], constant=False)
    options = {"correction": "recursive", "extra_averages": extra}
    assert_pooled(pn.ccep(DYNAMIC, panel, **options), *pooled(units))
    assert_mean_group(pn.ccemg(DYNAMIC, panel, **options), *separate(units))


@pytest.mark.parametrize("estimator", [pn.ccep, pn.ccemg])
@pytest.mark.parametrize("correction", [None, "jackknife", "recursive"])
def test_residuals_are_taken_at_the_reported_estimates(estimator, correction, panel):
    fit = estimator(DYNAMIC, panel, correction=correction)
    units = project(*model_arrays(panel, DYNAMIC_TERMS, lost=1))
    slopes = fit.unit_params.to_numpy() if estimator is pn.ccemg else [fit.params.to_numpy()] * 40
    residuals = [y - W @ theta for (y, W, _), theta in zip(units, slopes, strict=True)]
    assert_equal(fit.resids.unstack(), residuals)


def test_the_one_factor_covariance_is_the_effect_of_reweighting_each_unit():
    N, T = 30, 15
    panel = de_vos_panel(N, T, rho=0.5)
    y, W = model_arrays(panel, [("y", 1), ("x", 0)], lost=1)
    M = annihilator(np.column_stack([np.ones(T), y.mean(axis=0), W.mean(axis=0)]))
    distance = np.subtract.outer(range(T), range(T))
    x = W[..., 1] @ M
    lagged_x = wide(panel, "x")[:, :-1]
    lagged_x = lagged_x - lagged_x.mean(axis=1, keepdims=True)

    def moments(theta, weights):
        def left_after_x(series):
            slope = weights @ np.sum(series @ M * x, axis=1) / (weights @ np.sum(x**2, axis=1))
            return weights @ np.sum((series @ M - slope * x) ** 2, axis=1)

        rho, beta = theta
        e = (y - W @ theta) @ M
        variance = weights @ np.sum(e**2, axis=1) / (weights.sum() * np.trace(M))
        powers = rho ** np.abs(distance)
        G = left_after_x(beta * lagged_x @ np.tril(powers).T) / weights.sum()
        v = np.sum(np.tril(np.eye(T) - M, -1) * powers) / rho
        psi = v / (np.trace(M @ powers) / (1 - rho**2) + G / variance)
        normal_equations = np.einsum("i,itk,it->k", weights, W, e)
        return normal_equations + np.array([psi * left_after_x(W[..., 0]), 0])

    fit = pn.ccep("y ~ L(y) + x", panel, correction="one-factor")
    theta = fit.params.to_numpy()
    equal = np.ones(N)
    assert np.abs(moments(theta, equal)).max() < 1e-7
    by_theta = optimize.approx_fprime(theta, moments, 1e-7, equal)
    by_weight = optimize.approx_fprime(equal, lambda weights: moments(theta, weights), 1e-6)
    influence = inv(by_theta) @ by_weight
    assert_equal(fit.cov, influence @ influence.T, 1e-4)

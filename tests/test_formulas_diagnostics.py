"""Each diagnostic's statistic and p-value, against literal formulas."""

from functools import partial
from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pytest
from literal import (
    annihilator,
    assert_equal,
    less_effects,
    model_arrays,
    principal_components,
    wide,
)
from numpy.linalg import inv
from scipy import stats

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel, panel_from_grids, with_holes

STATIC = "y ~ x1 + x2"
REGRESSORS = [("x1", 0), ("x2", 0)]


def assert_test(test, stat, pval, rel=1e-7):
    assert test.stat == pytest.approx(stat, rel=rel)
    assert test.pval == pytest.approx(pval, rel=100 * rel, abs=0)


# Dependence between units


def correlations(table):
    """The correlation of each pair of units, and the number of periods that they share."""
    for i, j in combinations(range(len(table)), 2):
        shared = ~np.isnan(table[i] + table[j])
        yield i, j, np.corrcoef(table[i, shared], table[j, shared])[0, 1], shared.sum()


def literal_cd(table, signs=None):
    N = len(table)
    w = np.ones(N) if signs is None else signs
    total = sum(w[i] * w[j] * np.sqrt(T) * rho for i, j, rho, T in correlations(table))
    return np.sqrt(2 / (N * (N - 1))) * total


def one_factor_panel(N, T, holes, strength=1.0):
    rng = np.random.default_rng(0)
    common = np.outer(rng.normal(0.5, 1, size=N), rng.normal(size=T))
    noise = rng.uniform(0.5, 2, size=(N, 1)) * rng.normal(size=(N, T))
    panel = panel_from_grids(y=strength * common + noise)
    return with_holes(panel, share=0.1) if holes else panel


@pytest.mark.parametrize("holes", [False, True])
def test_cd_adds_up_the_correlations(holes):
    panel = one_factor_panel(15, 20, holes, strength=0.5)
    cd = literal_cd(wide(panel, "y"))
    assert_test(pn.cd_test("y", panel), cd, 2 * stats.norm.sf(abs(cd)))


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("draws", [1, 3])
def test_weighted_cd_gives_each_unit_a_random_sign(draws, holes):
    # Three units have four patterns of signs, so every value that can occur can be listed.
    panel = one_factor_panel(3, 20, holes)
    singles = [literal_cd(wide(panel, "y"), [1, *signs]) for signs in product([1, -1], repeat=2)]
    possible = np.sum(list(combinations_with_replacement(singles, draws)), axis=1) / np.sqrt(draws)
    found = set()
    for seed in range(40):
        stat = pn.cd_test("y", panel, kind="weighted", draws=draws, seed=seed).stat
        nearest = np.abs(possible - stat).argmin()
        assert stat == pytest.approx(possible[nearest])
        found.add(nearest)
    assert len(found) > len(possible) / 2


@pytest.mark.parametrize("holes", [False, True])
def test_the_power_enhancement_adds_the_large_correlations(holes):
    panel = one_factor_panel(25, 60, holes, strength=1.5)
    pairs = correlations(wide(panel, "y"))
    large = [abs(rho) for *_, rho, T in pairs if abs(rho) > 2 * np.sqrt(np.log(25) / T)]
    assert 0 < len(large) < 25 * 24 / 2
    enhanced, weighted = (pn.cd_test("y", panel, kind=kind) for kind in ("enhanced", "weighted"))
    assert enhanced.stat - weighted.stat == pytest.approx(sum(large))


def standardised(table):
    centred = table - np.nanmean(table, axis=1, keepdims=True)
    return centred / np.nanstd(table, axis=1, keepdims=True)


def literal_theta(loadings, s):
    """The bias term of Pesaran and Xie, from loadings and residual standard deviations."""
    g = loadings @ inv(np.linalg.cholesky(loadings.T @ loadings / len(loadings))).T
    phi = np.mean(g / s[:, None], axis=0)
    return 1 - np.mean((1 - s * (g @ phi)) ** 2)


def literal_cd_star(table, count):
    loadings, F = principal_components(standardised(table), count)
    e = standardised(table) - loadings @ F.T
    theta = literal_theta(loadings, e.std(axis=1))
    return (literal_cd(e) + np.sqrt(len(F) / 2) * theta) / (1 - theta)


@pytest.mark.parametrize("count", [1, 2])
def test_cd_star_of_a_variable(count):
    panel = one_factor_panel(25, 30, holes=False)
    star = literal_cd_star(wide(panel, "y"), count)
    test = pn.cd_test("y", panel, kind="star", factors=count)
    assert_test(test, star, 2 * stats.norm.sf(abs(star)))


@pytest.mark.parametrize(("effects", "count"), [("unit", 2), ("twoway", 3)])
def test_cd_star_of_a_fit_counts_time_effects_as_a_factor(effects, count, panel):
    fit = pn.ife(STATIC, panel, factors=2, effects=effects)
    y, X = model_arrays(panel, REGRESSORS)
    star = literal_cd_star(y - X @ fit.params.to_numpy(), count)
    assert pn.cd_test(fit, kind="star").stat == pytest.approx(star)


def test_cd_star_with_holes_adds_up_the_periods():
    panel = one_factor_panel(25, 30, holes=True, strength=2)
    table = standardised(wide(panel, "y"))
    seen = ~np.isnan(table)
    filled = np.nan_to_num(table)
    for _ in range(500):  # plain EM
        means = filled.mean(axis=1, keepdims=True)
        loadings, F = principal_components(filled - means, 1)
        fitted = means + loadings @ F.T
        filled = np.where(seen, table, fitted)
    s = np.nanstd(table - fitted, axis=1)
    xi = (table - fitted) / s[:, None]
    total, variance = 0, 0
    for t, present in enumerate(seen.T):
        n = present.sum()
        products = 2 * sum(a * b for a, b in combinations(xi[present, t], 2))
        theta = literal_theta(loadings[present], s[present])
        total += products / np.sqrt(n * (n - 1)) + theta
        variance += 2 * (1 - theta) ** 2
    test = pn.cd_test("y", panel, kind="star", factors=1)
    assert test.stat == pytest.approx(total / np.sqrt(variance), abs=1e-3)


# Slope homogeneity


def literal_delta(y, X, common, adjusted=True):
    """Pesaran and Yamagata's statistic, off each unit's intercept and the `common` columns."""
    units = []
    for y_i, X_i in zip(y, X, strict=True):
        seen = ~np.isnan(y_i)
        M = annihilator(np.column_stack([np.ones(len(y_i)), *common])[seen])
        units.append((M @ y_i[seen], M @ X_i[seen], np.trace(M)))
    pooled = inv(sum(X.T @ X for _, X, _ in units)) @ sum(X.T @ y for y, X, _ in units)
    slopes = [inv(X.T @ X) @ X.T @ y for y, X, _ in units]
    precisions = [X.T @ X * room / np.sum((y - X @ pooled) ** 2) for y, X, room in units]
    pairs = list(zip(precisions, slopes, strict=True))
    weighted = inv(sum(precisions)) @ sum(P @ b for P, b in pairs)
    S = sum((b - weighted) @ P @ (b - weighted) for P, b in pairs)
    k = len(pooled)
    periods = np.array([room + 1 for *_, room in units])
    variances = 2 * k * (periods - k - 1) / (periods + 1) if adjusted else np.full(len(y), 2 * k)
    return (S - len(y) * k) / np.sqrt(variances.sum())


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("adjusted", [False, True])
def test_the_slope_test_is_one_sided(adjusted, holes):
    panel = factor_panel(30, 20, factors_x=0, factors_u=0, spread=0.1)
    panel = with_holes(panel) if holes else panel
    delta = literal_delta(*model_arrays(panel, REGRESSORS), [], adjusted)
    assert_test(pn.slope_test(STATIC, panel, adjusted=adjusted), delta, stats.norm.sf(delta))


@pytest.mark.parametrize("lags", [0, 2])
def test_the_slope_test_after_removing_averages(lags, panel):
    averages = [
        wide(panel, name, lag)[:, lags:].mean(axis=0)
        for name in ("y", "x1", "x2")
        for lag in range(lags + 1)
    ]
    delta = literal_delta(*model_arrays(panel, REGRESSORS, lost=lags), averages)
    test = pn.slope_test(STATIC, panel, averages=True, average_lags=lags)
    assert test.stat == pytest.approx(delta)
    assert pn.slope_test(pn.ccep(STATIC, panel, average_lags=lags)).stat == pytest.approx(delta)


def test_the_slope_test_removes_a_fits_time_effects_and_factors(panel):
    y, X = (less_effects(values, "twoway") for values in model_arrays(panel, REGRESSORS))
    assert pn.slope_test(pn.fe(STATIC, panel)).stat == pytest.approx(literal_delta(y, X, []))
    fit = pn.ife(STATIC, panel, factors=2)
    assert pn.slope_test(fit).stat == pytest.approx(literal_delta(y, X, fit.factors.to_numpy().T))


# Correlated coefficients


def literal_interactions(X, levels, degree):
    """L_i = X_i (Xi_i - mean Xi), as (unit, period, power)."""
    Xi = np.stack([np.nanmean(levels**power, axis=1) for power in range(1, degree + 1)], axis=-1)
    return X @ (Xi - Xi.mean(axis=0))


def literal_lm(X, L, residuals, corrected_residuals):
    K = L - X @ inv(np.einsum("itk,itl->kl", X, X)) @ np.einsum("itk,itg->kg", X, L)
    scores = np.einsum("itg,it->ig", K, residuals)
    total = np.einsum("itg,it->g", L, corrected_residuals)
    return total @ inv(scores.T @ scores) @ total


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_crc_tests_after_fe(degree, holes, panel):
    panel = with_holes(panel) if holes else panel
    fit = pn.fe(STATIC, panel)
    outcome, levels = model_arrays(panel, REGRESSORS)
    y, X = (np.nan_to_num(less_effects(values, "twoway")) for values in (outcome, levels))
    L = literal_interactions(X, levels, degree)
    e = y - X @ fit.params.to_numpy()
    lm = literal_lm(X, L, e, e)
    assert_test(pn.crc_test(fit, degree), lm, stats.chi2.sf(lm, degree))

    W = np.concatenate([X, L], axis=-1)
    bread = inv(np.einsum("itk,itl->kl", W, W))
    theta = bread @ np.einsum("itk,it->k", W, y)
    influence = np.einsum("itk,it->ik", W, y - W @ theta) @ bread
    wald = theta[2:] @ inv(influence[:, 2:].T @ influence[:, 2:]) @ theta[2:]
    assert_test(pn.crc_test(fit, degree, kind="wald"), wald, stats.chi2.sf(wald, degree))


@pytest.mark.parametrize("correction", [None, "bai"])
def test_crc_tests_after_ife(correction, panel):
    ife = partial(pn.ife, factors=3, effects="none")
    y, X = model_arrays(panel, REGRESSORS)
    errors = y - X @ ife(STATIC, panel).params.to_numpy()
    loadings, F = principal_components(errors, 3)
    M = annihilator(F)
    Z = np.einsum("ij,jtk->itk", annihilator(loadings), M @ X)
    L = literal_interactions(Z, M @ X, 2)

    fit = ife(STATIC, panel, correction=correction)
    lm = literal_lm(Z, L, errors @ M, (y - X @ fit.params.to_numpy()) @ M)
    assert pn.crc_test(fit).stat == pytest.approx(lm)

    larger = panel.with_frame(panel.frame.assign(l1=L[..., 0].ravel(), l2=L[..., 1].ravel()))
    wald = ife(STATIC + " + l1 + l2", larger, correction=correction).wald_test("l1 = 0, l2 = 0")
    assert pn.crc_test(fit, kind="wald").stat == pytest.approx(wald.stat, rel=1e-5)


# The number of factors


def onatski(mu, most):
    """The edge distribution rule, with eigenvalues numbered from 1 as in Onatski (2010)."""
    value = dict(enumerate(mu, start=1))
    j, tried = most + 1, []
    while j not in tried:
        tried.append(j)
        places = np.arange(j, j + 5)
        slope = stats.linregress((places - 1) ** (2 / 3), [value[i] for i in places]).slope
        wide_gaps = [i for i in range(1, most + 1) if value[i] - value[i + 1] >= 2 * abs(slope)]
        j = max(wide_gaps, default=0) + 1
    return j - 1


def literal_counts(table, most):
    """The eigenvalues of a (series, period) table, and each rule's count."""
    N, T = table.shape
    m = min(N, T)
    mu = np.linalg.svd(table, compute_uv=False) ** 2 / (N * T)
    k = np.arange(most + 1)
    V = np.array([mu[count:].sum() for count in range(most + 2)])
    values = np.array([mu.sum() / np.log(m), *mu[: most + 1]])
    growth = np.log(1 + values / V)
    counts = {
        "er": np.argmax(values[:-1] / values[1:]),
        "gr": np.argmax(growth[:-1] / growth[1:]),
        "ed": onatski(mu, most),
    }
    penalties = {
        1: (N + T) / (N * T) * np.log(N * T / (N + T)),
        2: (N + T) / (N * T) * np.log(m),
        3: np.log(m) / m,
    }
    for number, penalty in penalties.items():
        counts[f"ic{number}"] = np.argmin(np.log(V[k]) + k * penalty)
        counts[f"pc{number}"] = np.argmin(V[k] + k * V[most] * penalty)
    return mu, counts


@pytest.mark.parametrize("shape", [(60, 30), (25, 70)])
def test_every_rule_on_factors_that_fade_into_the_noise(shape):
    # A count is a whole number, so only close decisions show a wrong penalty or threshold.
    N, T = shape
    rng = np.random.default_rng(0)
    found = []
    for strength in np.geomspace(0.1, 2, 80):
        loadings = strength * rng.uniform(0.5, 0.9) ** np.arange(5) * rng.normal(size=(N, 5))
        table = loadings @ rng.normal(size=(5, T)) + rng.normal(size=shape)
        mu, counts = literal_counts(table, 6)
        ours = pn.count_factors("y", panel_from_grids(y=table), max_factors=6, effects="none")
        assert_equal(ours.eigenvalues, mu)
        assert {rule: ours[rule] for rule in counts} == counts
        found.append(list(counts.values()))
    assert all(len(set(one_rule)) > 2 for one_rule in zip(*found, strict=True))


def test_with_holes_the_criteria_count_only_the_observed_cells():
    rng = np.random.default_rng(0)
    for strength in np.geomspace(0.3, 1, 8):
        loadings = strength * 0.8 ** np.arange(3) * rng.normal(size=(40, 3))
        table = loadings @ rng.normal(size=(3, 30)) + rng.normal(size=(40, 30))
        table[rng.random((40, 30)) < 0.25] = np.nan
        ours = pn.count_factors("y", panel_from_grids(y=table), max_factors=4, effects="none")
        # The eigenvalues add up to the mean square of an observed cell, as they do without holes.
        assert ours.eigenvalues.sum() == pytest.approx(np.nanmean(table**2))
        N, T = np.mean(~np.isnan(table)) * np.array(table.shape)
        V = np.array([ours.eigenvalues[count:].sum() for count in range(5)])
        penalty = (N + T) / (N * T) * np.log(min(N, T))
        assert ours["ic2"] == np.argmin(np.log(V) + np.arange(5) * penalty)


@pytest.mark.parametrize("standardize", [False, True])
def test_several_variables_are_stacked_as_series(standardize, panel):
    tables = [less_effects(wide(panel, name), "twoway") for name in ("x1", "x2")]
    if standardize:
        tables = [standardised(table.T).T for table in tables]
    mu, counts = literal_counts(np.vstack(tables), 8)
    ours = pn.count_factors(["x1", "x2"], panel, max_factors=8, standardize=standardize)
    assert_equal(ours.eigenvalues, mu)
    assert {rule: ours[rule] for rule in counts} == counts
    assert ours.tidy().share["er"] == pytest.approx(mu[: counts["er"]].sum() / mu.sum())


def test_the_factors_of_a_fit_are_counted_in_its_errors(panel):
    y, X = (less_effects(values, "unit") for values in model_arrays(panel, REGRESSORS))
    pooled, grouped = pn.ccep(STATIC, panel), pn.ccemg(STATIC, panel)
    errors = [
        y - X @ pooled.params.to_numpy(),
        y - np.einsum("itk,ik->it", X, grouped.unit_params),
    ]
    for fit, table in zip([pooled, grouped], errors, strict=True):
        mu = np.linalg.svd(table, compute_uv=False) ** 2 / table.size
        assert_equal(pn.count_factors(fit).eigenvalues, mu)

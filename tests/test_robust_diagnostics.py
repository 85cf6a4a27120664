"""The eigenvalue test, the robust slope test, and the notes that lead to them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import panelnb as pn
from panelnb.diagnostics.prewhitening import Filter, RowRegressions, estimate_persistence
from panelnb.simulation.factor_panels import panel_from_grids, unit_variance_ar1, with_holes

STATIC, DYNAMIC = "y ~ x1 + x2", "y ~ L(y) + x1 + x2"
# Each estimator is told the true number of factors, so that the null hypotheses hold.
OPTIONS = {
    "fe": {},
    "mg": {},
    "iv2": {"factors_x": 1, "factors_u": 1},
    "ivmg": {"factors_x": 1, "instrument_lags": 1},
    "ccep": {},
    "ccemg": {},
    "ife": {"factors": 1, "start": "ols"},
    # The generous rule always takes the one factor. The paper's rule now and then takes none.
    "ipc": {"max_factors": 1, "group_rule": "generous", "start": "ols", "effects": "twoway"},
}


def simulate(seed, N=40, T=24, factor=1, persistence=0.7, rho=0, spread=0, missed=0, holes=False):
    """Persistent regressors, and errors whose variance differs by unit and triples over time."""
    rng = np.random.default_rng(seed)
    shared, other = unit_variance_ar1(rng, (2, T + 30), 0.5)
    x = rng.normal(1, 1, size=(2, N, 1)) * shared + unit_variance_ar1(rng, (2, N, T + 30), 0.5)
    drift = np.append(np.full(30, 0.5), np.linspace(0.5, 1.5, T))
    scales = np.sqrt(rng.chisquare(4, size=(N, 1)) / 4 * drift)
    y = np.sum(rng.normal(1, spread, size=(2, N, 1)) * x, axis=0)
    y += scales * unit_variance_ar1(rng, (N, T + 30), persistence)
    y += factor * rng.normal(1, 1, size=(N, 1)) * shared + missed * rng.normal(size=(N, 1)) * other
    for t in range(1, T + 30):
        y[:, t] += rho * y[:, t - 1]
    panel = panel_from_grids(y=y[:, 30:], x1=x[0, :, 30:], x2=x[1, :, 30:])
    return with_holes(panel, seed) if holes else panel


def fitted(name, seed, **design):
    panel = simulate(seed, factor=name not in ("fe", "mg"), **design)
    return getattr(pn, name)(DYNAMIC if design.get("rho") else STATIC, panel, **OPTIONS[name])


def both(fit):
    return [pn.cd_test(fit, kind="eigenvalue"), pn.slope_test(fit, cov="hac")]


def codes(test):
    return [getattr(note, "code", None) for note in test.notes]


# Literal versions, unit by unit, on an unbalanced panel


def correlation_matrix(periods, rho):
    return rho ** np.abs(np.subtract.outer(periods, periods))


def whitener(periods, rho):
    return np.linalg.inv(np.linalg.cholesky(correlation_matrix(periods, rho)))


def library_rho(tables, mask):
    own = RowRegressions(1.0 * mask[None])
    return estimate_persistence(tables, own, Filter(mask, np.arange(mask.shape[1])))


def test_the_persistence_maximises_the_likelihood_of_the_residuals():
    fit = fitted("fe", 0, holes=True)
    mask = fit.sample.mask

    def minus_likelihood(rho):
        total = 0
        for row, seen in zip(fit.residual_grid, mask, strict=True):
            contrasts = linalg.null_space(np.ones((1, seen.sum()))).T
            values = contrasts @ row[seen]
            shape = contrasts @ correlation_matrix(np.flatnonzero(seen), rho) @ contrasts.T
            variance = values @ np.linalg.solve(shape, values) / len(values)
            total -= stats.multivariate_normal(cov=variance * shape).logpdf(values)
        return total

    best = optimize.minimize_scalar(minus_likelihood, bounds=(0, 0.95)).x
    assert library_rho(fit.residual_grid[None], mask) == pytest.approx(best, abs=0.01)


def test_the_eigenvalue_test_is_its_formula():
    panel = simulate(0, N=15, T=20, holes=True)
    y, mask = panel.grid("y"), panel.mask
    own = [np.flatnonzero(seen) for seen in mask]
    y = np.nan_to_num((y - np.nanmean(y, 1, keepdims=True)) / np.nanstd(y, 1, ddof=1)[:, None])
    rho = library_rho(y[None], mask)
    Z, constant = np.zeros((2, 15, 20))
    for i, t in enumerate(own):
        Z[i, t], constant[i, t] = whitener(t, rho) @ y[i, t], whitener(t, rho).sum(axis=1)

    def by_unit(Z, constant):
        q = constant / np.linalg.norm(constant, axis=1, keepdims=True)
        Z, variances = Z - q * np.sum(q * Z, axis=1, keepdims=True), mask - q**2
        return Z * np.sqrt(variances.sum(axis=1) / np.sum(Z**2, axis=1))[:, None], variances

    def period_scales(Z, variances):
        return np.sqrt(np.sum(Z**2, axis=0) / variances.sum(axis=0))

    def eigenvalue(Z):
        Z, variances = by_unit(Z, constant)
        return np.linalg.svd(Z / period_scales(Z, variances)).S[:3] ** 2 @ [1, 0.5, 0.25]

    Z, variances = by_unit(Z, constant)
    scales = period_scales(Z, variances)
    constant = constant / scales
    Z, _ = by_unit(Z / scales, constant)
    order = stats.rankdata(Z**2 @ np.sqrt(np.arange(1, 21))).astype(int) - 1
    draws = []
    for cuts in np.random.default_rng(3).random((25, 15)):
        rotated = np.zeros_like(Z)
        for i, t in enumerate(own):
            rotated[i, t] = np.roll(Z[i, t], -int(cuts[order[i]] * len(t)))
        draws.append(eigenvalue(rotated))
    x = (eigenvalue(Z) - np.mean(draws)) / np.std(draws, ddof=1)

    test = pn.cd_test("y", panel, kind="eigenvalue", draws=25, seed=3)
    assert test.stat == pytest.approx(6 / 0.29 * ((1 + 0.29 * x / 2) ** (1 / 3) - 1) + 0.29 / 6)
    assert test.pval == pytest.approx(stats.norm.sf(test.stat))


@pytest.mark.parametrize("formula", [STATIC, DYNAMIC])
def test_the_robust_slope_test_is_its_formula(formula):
    fit = pn.fe(formula, simulate(0, T=32, rho=0.3, holes=True), effects="unit")
    mask, k = fit.sample.mask, len(fit.params)
    counts = mask.sum(axis=1, keepdims=True)
    data = (fit.sample.data - fit.sample.data.sum(axis=2, keepdims=True) / counts) * mask
    data /= np.sqrt(np.sum(fit.residual_grid**2, axis=1, keepdims=True) / (counts - 1))
    rho = library_rho(data, mask)
    units = []
    for i, seen in enumerate(mask):
        L = whitener(np.flatnonzero(seen), rho)
        constant, R = L.sum(axis=1), np.eye(len(L) - 1, len(L))
        for t, row in enumerate(R):
            row[t + 1 :] = -constant[t] * constant[t + 1 :] / np.sum(constant[t + 1 :] ** 2)
        units.append(R / np.linalg.norm(R, axis=1, keepdims=True) @ L @ data[:, i, seen].T)

    # The slopes and the lag's mean score, by weighted least squares across the units.
    D = np.eye(k)[:, : k - 2]
    sides = []
    for unit in units:
        A = unit[:, 1:].T @ unit[:, 1:]
        moments = np.column_stack([unit[:, 1:].T @ unit[:, 0], A, D])
        sides.append(np.linalg.solve(np.linalg.cholesky(A), moments))
    sides = np.vstack(sides)
    slopes, mean = np.split(np.linalg.lstsq(sides[:, 1:], sides[:, 0])[0], [k])

    excess = variance = 0
    for unit in units:
        n = len(unit)
        scores = unit[:, 1:] * (unit[:, 0] - unit[:, 1:] @ slopes)[:, None] - D @ mean / n
        blocks = np.arange(n) * min(max(n // 3, 2 * k + 2), n) // n
        S = np.array([scores[blocks == block].sum(axis=0) for block in set(blocks)])
        H = S @ np.linalg.pinv(S)
        excess += H.sum() - k
        variance += 2 * np.sum((H - np.diag(H.diagonal())) ** 2)
    assert pn.slope_test(fit, cov="hac").stat == pytest.approx(excess / np.sqrt(variance))
    plain = pn.slope_test(fit, cov="hac", adjusted=False)
    assert plain.stat == pytest.approx(excess / np.sqrt(2 * k * len(units)))


def test_the_criteria_are_their_formulas():
    panel = simulate(0)
    found = pn.count_factors("y", panel, effects="none", max_factors=5)
    mu = np.linalg.svd(panel.grid("y"), compute_uv=False) ** 2 / (40 * 24)
    left = np.array([mu[count:].sum() for count in range(7)])
    penalty = np.arange(6) * (40 + 24) / (40 * 24) * np.log(24)
    growth = np.log(left[:-1] / left[1:])
    criteria = found.criteria
    np.testing.assert_allclose(criteria["ic2"], np.log(left[:6]) + penalty)
    np.testing.assert_allclose(criteria["pc2"], left[:6] + left[5] * penalty)
    np.testing.assert_allclose(criteria["er"][1:], mu[:5] / mu[1:6])
    np.testing.assert_allclose(criteria["gr"][1:], growth[:-1] / growth[1:])
    np.testing.assert_allclose(criteria["ed"][1:], mu[:5] - mu[1:6])


@pytest.mark.parametrize("holes", [False, True])
def test_each_rule_chooses_the_best_of_its_criterion(holes):
    found = pn.count_factors("y", simulate(1, missed=1, holes=holes))
    for rule, values in found.criteria.drop(columns="ed").items():
        assert found[rule] == (values.idxmax() if rule in ("er", "gr") else values.idxmin())


# Properties


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
def test_row_order_labels_and_scale_change_nothing(name, holes):
    panel = simulate(0, rho=0.4, holes=holes)
    frame = panel.frame.sample(frac=1, random_state=0)
    frame = frame.assign(y=-1e4 * frame.y, unit=-frame.unit, x1=frame.x1 / 50, x2=frame.x2 / 50)
    estimator = getattr(pn, name)
    first, second = (
        [test.stat for test in both(estimator(DYNAMIC, data, **OPTIONS[name]))]
        for data in (panel, panel.with_frame(frame))
    )
    np.testing.assert_allclose(first, second, atol=1e-2 if holes else 1e-4)


@pytest.mark.parametrize("name", OPTIONS)
def test_each_test_finds_its_own_fault_after_every_fit(name):
    assert pn.cd_test(fitted(name, 0, missed=0.7), kind="eigenvalue").pval < 0.001
    assert pn.slope_test(fitted(name, 0, spread=0.4), cov="hac").pval < 0.001


def test_a_label_changes_nothing():
    fit = fitted("ccemg", 0)
    renamed = replace(fit, estimator="mine", facts={})
    assert [test.stat for test in both(renamed)] == [test.stat for test in both(fit)]


def test_period_dummies_count_as_time_effects():
    panel = simulate(0, T=12, factor=0)
    dummies = pn.fe(f"{STATIC} + C(time)", panel, effects="unit")
    absorbed = pn.fe(STATIC, panel, effects="unit", absorb=["time"])
    for kind in (None, "eigenvalue"):
        expected = pn.cd_test(pn.fe(STATIC, panel), kind=kind).stat
        assert pn.cd_test(dummies, kind=kind).stat == pytest.approx(expected)
        assert pn.cd_test(absorbed, kind=kind).stat == pytest.approx(expected)
    assert "biased" in codes(pn.cd_test(dummies, kind="cd"))
    trend = pn.fe(f"{STATIC} + time", panel, effects="unit")
    assert pn.cd_test(trend).stat == pn.cd_test(trend, kind="cd").stat


def test_short_units_are_left_out_and_named():
    panel = simulate(0)
    short = panel.with_frame(panel.frame.query("unit != 5 or time < 4"))
    for test in both(pn.fe(STATIC, short)):
        assert codes(test) == ["units-left-out"] and test.notes[0].endswith(": 5.")


def test_the_older_tests_warn_of_serial_correlation():
    persistent = fitted("fe", 0, N=60, T=40)
    white = fitted("fe", 0, N=60, T=40, persistence=0)
    for kind in ("cd", "weighted", "enhanced", "star"):
        note = pn.cd_test(persistent, kind=kind).notes[-1]
        assert note.code == "serial-correlation" and "kind='eigenvalue'" in note
        assert "serial-correlation" not in codes(pn.cd_test(white, kind=kind))
    (note,) = pn.slope_test(persistent).notes
    assert note.code == "serial-correlation" and "cov='hac'" in note
    assert [test.notes for test in [pn.slope_test(white), *both(persistent)]] == [(), (), ()]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pn.cd_test("y", simulate(0), kind="eigenvalue", draws=5), "10 or more"),
        (lambda: pn.cd_test("y", simulate(0), kind="eigenvalue", factors=1), "kind='star'"),
        (lambda: pn.cd_test("unit", simulate(0), kind="eigenvalue"), "units that vary"),
        (lambda: pn.slope_test(STATIC, simulate(0), cov="cluster"), "'unit' or 'hac'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pn.PanelError, match=message):
        call()


def test_the_way_out_of_a_tiny_panel_works():
    brief = pn.fe(STATIC, simulate(0, T=3))
    with pytest.raises(pn.PanelError, match="kind='weighted'"):
        pn.cd_test(brief, kind="eigenvalue")
    assert np.isfinite(pn.cd_test(brief, kind="weighted").stat)
    few = pn.ccep(STATIC, simulate(0, N=4))
    with pytest.raises(pn.PanelError, match="cov='unit'"):
        pn.slope_test(few, cov="hac")
    assert np.isfinite(pn.slope_test(few, cov="unit").stat)


def test_what_fixed_effects_leaves_in_cigarette_demand():
    panel = pn.datasets.load("cigarettes")

    def after(formula):
        return pn.cd_test(pn.fe(formula, panel), kind="eigenvalue")

    assert after("log(sales) ~ L(log(sales)) + log(price/cpi) + log(ndi/cpi)").pval < 0.05
    assert codes(after("log(sales) ~ log(price/cpi) + log(ndi/cpi)")) == ["little-power"]
    assert after("D(log(sales)) ~ D(log(price/cpi)) + D(log(ndi/cpi))").pval < 0.05


# Size and power

CELLS = {
    "small": {"N": 25, "T": 15},
    "wide": {"N": 200, "T": 15},
    "long": {"N": 20, "T": 80},
    "unbalanced": {"N": 50, "T": 30, "holes": True},
    "dynamic": {"N": 150, "T": 20, "rho": 0.6, "persistence": 0},
}


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_both_tests_hold_their_size(cell):
    # 160 panels, 20 for each estimator. At a true size of 5%, over 10% has a chance of 0.003.
    names = list(OPTIONS) * 20
    tests = [both(fitted(name, seed, **CELLS[cell])) for seed, name in enumerate(names)]
    scores = np.array([[test.stat for test in pair] for pair in tests])
    assert (np.mean(scores > stats.norm.ppf(0.95), axis=0) <= 0.1).all()
    # A unit's own regression on its lagged outcome fits some noise, so the first test errs low.
    means = scores.mean(axis=0)
    assert (means > [-0.8, -0.6]).all() and (means < 0.6).all()
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_both_tests_have_power(name):
    leftover = [fitted(name, seed, N=60, T=30, missed=0.5) for seed in range(20)]
    different = [fitted(name, seed, N=60, T=30, spread=0.2) for seed in range(20)]
    assert sum(pn.cd_test(fit, kind="eigenvalue").pval < 0.05 for fit in leftover) >= 16
    assert sum(pn.slope_test(fit, cov="hac").pval < 0.05 for fit in different) >= 16


@pytest.mark.slow
def test_the_size_after_period_dummies_and_regional_effects():
    rejections = np.zeros(2)
    for seed in range(100):
        panel = simulate(seed, N=24, T=40, factor=0, persistence=0)
        panel = panel.with_frame(panel.frame.assign(region=panel.frame.unit % 4))
        dummies = pn.fe(f"{STATIC} + C(time)", panel, effects="unit")
        regional = pn.fe(STATIC, panel, effects="unit", absorb=["region:time"])
        tests = [pn.cd_test(dummies), pn.cd_test(regional, kind="eigenvalue")]
        rejections += [test.pval < 0.05 for test in tests]
    assert (rejections > 0).all() and (rejections <= 12).all()

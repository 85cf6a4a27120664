"""IV2 and IVMG against a slow transcription of the paper, and their options."""

import numpy as np
import pytest
from numpy.linalg import inv, pinv
from scipy import stats

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel

DYNAMIC = "y ~ L(y) + x1 + x2"


def column(panel, name, lag, lost):
    """(period, unit) values, lagged with pandas and then demeaned both ways."""
    wide = panel.frame.pivot(index="time", columns="unit", values=name).shift(lag).to_numpy()[lost:]
    return wide - wide.mean(axis=0) - wide.mean(axis=1, keepdims=True) + wide.mean()


def annihilator(series, count):
    F = np.linalg.eigh(sum(s @ s.T for s in series)).eigenvectors[:, ::-1][:, :count]
    return np.eye(len(F)) - F @ F.T


def literal_arrays(panel, regressors, sets, lost):
    """`sets` lists (names, lags, count of factors, names of the factors' source)."""
    Z = [
        annihilator([column(panel, s, lag, lost) for s in source], count)
        @ column(panel, name, lag, lost)
        for names, lags, count, source in sets
        for lag in range(lags + 1)
        for name in names
    ]
    W = [column(panel, name, lag, lost) for name, lag in regressors]
    return column(panel, "y", 0, lost).T, np.transpose(W), np.transpose(Z)


def literal_iv2(y, W, Z, count):
    def solve(M, weight=None):
        A, g, B = (sum(z.T @ M @ a for z, a in zip(Z, side, strict=True)) for side in (W, y, Z))
        weight = inv(B if weight is None else weight)
        H = inv(A.T @ weight @ A) @ A.T @ weight
        return H @ g, H, g - A @ H @ g

    def omega(M):
        return sum(z.T @ M @ np.outer(e, e) @ M @ z for z, e in zip(Z, u, strict=True))

    identity = np.eye(y.shape[1])
    first, H_1, _ = solve(identity)
    u = y - W @ first
    M = annihilator([u.T], count)
    (second, H_2, _), (optimal, H_3, moments) = solve(M), solve(M, omega(M))
    return {
        "first": (first, H_1 @ omega(identity) @ H_1.T),
        "second": (second, H_2 @ omega(M) @ H_2.T),
        "optimal": (optimal, H_3 @ omega(M) @ H_3.T),
        "J": moments @ inv(omega(M)) @ moments,
    }


X = ["x1", "x2"]
CASES = {
    "static": ("y ~ x1 + x2", {"instrument_lags": 1}, [("x1", 0), ("x2", 0)], [(X, 1, 2, X)], 1),
    "dynamic": (DYNAMIC, {}, [("y", 1), ("x1", 0), ("x2", 0)], [(X, 2, 2, X)], 2),
    "ardl(2, 1)": (
        "y ~ L(y, [1, 2]) + L(x1, [0, 1])",
        {"instrument_lags": 3},
        [("y", 1), ("y", 2), ("x1", 0), ("x1", 1)],
        [(["x1"], 4, 2, ["x1"])],
        4,
    ),
    "two sets": (
        DYNAMIC,
        {"instruments": ["x2", pn.Instruments("z", lags=1, factors=1, factor_source=X)]},
        [("y", 1), ("x1", 0), ("x2", 0)],
        [(["x2"], 2, 2, ["x2"]), (["z"], 1, 1, X)],
        2,
    ),
}


@pytest.mark.parametrize("step", ["first", "second", "optimal"])
@pytest.mark.parametrize("case", CASES)
def test_iv2_equals_the_literal_formulas(case, step, panel):
    formula, options, *layout = CASES[case]
    literal = literal_iv2(*literal_arrays(panel, *layout), count=2)
    fit = pn.iv2(formula, panel, factors_x=2, factors_u=2, step=step, **options)
    np.testing.assert_allclose(fit.params, literal[step][0], rtol=1e-8)
    np.testing.assert_allclose(fit.cov, literal[step][1], rtol=1e-7)
    if step != "first":
        df = len(fit.instruments) - len(fit.params)
        assert fit.j_test.stat == pytest.approx(literal["J"], rel=1e-7)
        assert fit.j_test.pval == pytest.approx(stats.chi2.sf(literal["J"], df), rel=1e-6)


@pytest.mark.parametrize("case", ["static", "dynamic", "ardl(2, 1)"])
def test_ivmg_equals_the_literal_formulas(case, panel):
    formula, options, regressors, sets, lost = CASES[case]
    M = annihilator([column(panel, name, 0, lost) for name in sets[0][3]], 2)
    distance = np.abs(np.subtract.outer(range(len(M)), range(len(M))))
    estimates, errors = [], []
    for y, W, Z in zip(*literal_arrays(panel, regressors, sets, lost), strict=True):
        A, B = Z.T @ M @ W, Z.T @ M @ Z
        H = inv(A.T @ inv(B) @ A) @ A.T @ inv(B) @ Z.T @ M
        u = M @ (y - W @ H @ y)
        estimates.append(H @ y)
        errors.append(np.diag(H @ (np.outer(u, u) * np.maximum(1 - distance / 3, 0)) @ H.T) ** 0.5)
    fit = pn.ivmg(formula, panel, factors_x=2, **options)
    np.testing.assert_allclose([fit.unit_params, fit.unit_std_errors], [estimates, errors], 1e-7)
    np.testing.assert_allclose(fit.cov, np.cov(estimates, rowvar=False) / 40, rtol=1e-7)


def first_stage(W, Z):
    """Shea's partial R-squared of the first regressor, and the regression behind its F.

    That is the regression, on Z, of the residual from 2SLS of this regressor on the others
    (Sanderson and Windmeijer 2016). W and Z have observations in rows.
    """
    fitted = Z @ inv(Z.T @ Z) @ Z.T @ W
    own, own_fitted = (A[:, 0] - A[:, 1:] @ pinv(A[:, 1:]) @ A[:, 0] for A in (W, fitted))
    residual = W[:, 0] - W[:, 1:] @ pinv(fitted[:, 1:]) @ W[:, 0]
    slopes = pinv(Z) @ residual
    partial_r2 = (own @ own_fitted) ** 2 / ((own @ own) * (own_fitted @ own_fitted))
    return partial_r2, slopes, residual - Z @ slopes


def test_the_first_stage_and_the_factors_share_of_iv2(panel):
    formula, _, *layout = CASES["dynamic"]
    fit = pn.iv2(formula, panel, factors_x=2, factors_u=2)
    y, W, Z = literal_arrays(panel, *layout)
    first, _ = literal_iv2(y, W, Z, count=2)["first"]
    M = annihilator([(y - W @ first).T], 2)
    errors = y - W @ fit.params.to_numpy()
    assert fit.factor_share == pytest.approx(1 - np.sum((errors @ M) ** 2) / np.sum(errors**2))

    for place, name in enumerate(fit.params.index):
        stacked_W = np.vstack(M @ np.roll(W, -place, axis=-1))
        stacked_Z = np.vstack(M @ Z)
        partial_r2, slopes, left = first_stage(stacked_W, stacked_Z)
        scores = np.einsum("itl,it->il", M @ Z, left.reshape(y.shape))
        influence = scores @ inv(stacked_Z.T @ stacked_Z)
        F = slopes @ inv(influence.T @ influence) @ slopes / (6 - 3 + 1)
        assert fit.first_stage.partial_r2[name] == pytest.approx(partial_r2)
        assert fit.first_stage.f_stat[name] == pytest.approx(F)


def test_the_first_stage_of_ivmg_is_the_median_units(panel):
    formula, _, regressors, sets, lost = CASES["dynamic"]
    M = annihilator([column(panel, name, 0, lost) for name in X], 2)
    _, W, Z = literal_arrays(panel, regressors, sets, lost)
    df = 22 - 1 - 2 - 6  # the periods, less the intercept, factors and instruments
    by_unit = []
    for W_i, Z_i in zip(M @ W, M @ Z, strict=True):
        partial_r2, slopes, left = first_stage(W_i, Z_i)
        F = np.sum((Z_i @ slopes) ** 2) / (6 - 3 + 1) / (left @ left / df)
        by_unit.append([partial_r2, F])
    ours = pn.ivmg(formula, panel, factors_x=2).first_stage.loc["L(y)", ["partial_r2", "f_stat"]]
    np.testing.assert_allclose(ours, np.median(by_unit, axis=0))


def test_standardizing_serves_only_to_find_the_factors(panel):
    y, x1, x2, z = (column(panel, name, 0, 0) for name in ["y", *X, "z"])
    M = annihilator([stats.zscore(series, axis=1) for series in (x1, x2, z)], 2)
    theta, _ = literal_iv2(y.T, np.transpose([x1, x2]), np.transpose(M @ [x1, x2, z]), 2)["optimal"]
    counts = {"factors_x": 2, "factors_u": 2}
    fit = pn.iv2("y ~ x1 + x2", panel, instruments=[*X, "z"], standardize=True, **counts)
    np.testing.assert_allclose(fit.params, theta)


def test_all_lags_take_the_largest_count_of_any():
    # A second factor lives in the first period alone, which only the lagged block contains.
    panel = factor_panel(100, 30, factors_x=1)
    shock = 6 * np.random.default_rng(0).normal(size=100)[panel.frame.unit - 1]
    panel = panel.with_frame(
        panel.frame.assign(x1=panel.frame.x1 + shock * (panel.frame.time == 1))
    )
    later = panel.with_frame(panel.frame.query("time > 1"))
    assert pn.iv2("y ~ x1", later).factor_counts["instruments"] == 1
    fit = pn.iv2("y ~ x1", panel, instrument_lags=1)
    assert fit.params.equals(pn.iv2("y ~ x1", panel, instrument_lags=1, factors_x=2).params)


def test_a_lag_stored_as_a_column_is_not_its_own_instrument(panel):
    stored = panel.with_frame(panel.frame.assign(last=panel.frame.groupby("unit").y.shift()))
    fit, expected = pn.iv2("y ~ last + x1 + x2", stored), pn.iv2(DYNAMIC, panel)
    np.testing.assert_allclose(fit.params, expected.params)
    np.testing.assert_allclose(fit.long_run(), expected.long_run())


@pytest.mark.parametrize("formula", ["D(y) ~ L(y) + x1", "y ~ L(y):x2 + x1", "y ~ L(D(y)) + x1"])
def test_nothing_built_from_past_outcomes_is_a_default_instrument(formula, panel):
    assert pn.iv2(formula, panel).instruments == ["x1", "L(x1)", "L(x1, 2)"]


@pytest.mark.parametrize(
    "formula", ["dy ~ L(y) + x1", "D(y) ~ last + x1", "y ~ last:x2 + x1", "I(y/z) ~ L(y) + x1"]
)
def test_past_outcomes_are_recognised_in_stored_columns(formula, panel):
    last = panel.frame.groupby("unit").y.shift()
    stored = panel.with_frame(panel.frame.assign(last=last, dy=panel.frame.y - last))
    assert pn.iv2(formula, stored).instruments == ["x1", "L(x1)", "L(x1, 2)"]


def test_a_difference_and_a_lag_spell_the_same_model(panel):
    fits = [pn.iv2(f"y ~ L(y) + x1 + {term} + x2", panel) for term in ("D(x1)", "L(x1)")]
    np.testing.assert_allclose(fits[0].long_run(), fits[1].long_run())


def test_a_stored_lag_does_not_repeat_an_instrument(panel):
    stored = panel.with_frame(panel.frame.assign(last=panel.frame.groupby("unit").x1.shift()))
    with pytest.raises(pn.PanelError, match="instruments are collinear"):
        pn.iv2("y ~ L(y) + x1 + last", stored)


@pytest.mark.parametrize("estimator", [pn.iv2, pn.ivmg])
def test_a_trend_is_its_own_instrument(estimator, panel):
    fit = estimator(DYNAMIC + " + time", panel, effects="unit")
    assert abs(fit.params["time"]) < 0.1 and fit.instruments[-1] == "time"
    assert any("effect of time" in note for note in fit.notes)
    with pytest.raises(pn.PanelError, match="time has no part of its own"):
        estimator(DYNAMIC + " + time", panel, effects="unit", instruments=[*X, "time"])


def test_zero_factors_are_found_only_if_allowed():
    panel = factor_panel(100, 40, factors_x=0, factors_u=0)
    assert min(pn.iv2("y ~ x1", panel).factor_counts.values()) >= 1
    assert pn.iv2("y ~ x1", panel, allow_zero_factors=True).factor_counts["residuals"] == 0


def test_exact_identification_has_no_j_test(panel):
    fit = pn.iv2("y ~ x1 + x2", panel)
    assert fit.j_test is None and "exactly identified" in fit.summary()


def test_the_second_step_runs_with_more_instruments_than_units():
    fit = pn.iv2(DYNAMIC, factor_panel(6, 200, rho=0.4), step="second", factors_u=2, max_factors=3)
    assert fit.j_test is None and abs(fit.params["x1"] - 1) < 0.3


def test_weak_instruments_are_noted():
    fit = pn.iv2(DYNAMIC, factor_panel(100, 30, rho=0.5, beta=(0, 0)))
    assert any("weak for L(y)" in note for note in fit.notes)


def test_factors_and_loadings_rebuild_the_error(panel):
    fit = pn.iv2("y ~ x1", panel)
    error = column(panel, "y", 0, 0) - fit.params["x1"] * column(panel, "x1", 0, 0)
    np.testing.assert_allclose(fit.resids.unstack() + fit.loadings @ fit.factors.T, error.T)


@pytest.mark.parametrize("estimator", [pn.iv2, pn.ivmg])
def test_a_constant_makes_slopes_invariant_to_shifts(estimator, panel):
    shifted = panel.with_frame(panel.frame.eval("x1 = x1 + 100"))
    fit, moved = (estimator(DYNAMIC, data, effects="none") for data in (panel, shifted))
    assert fit.params.index[0] == "Intercept"
    np.testing.assert_allclose(fit.params[1:], moved.params[1:], rtol=1e-6)

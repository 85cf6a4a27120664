"""CCE and its corrections: outside values, literal formulas, simulations and refusals."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.linalg import inv, matrix_rank, pinv
from scipy import optimize

import panelnb as pn
from panelnb.data.temperature import PUBLISHED_PERIODS, growth_panel
from panelnb.simulation.experiments import experiment, scorecard
from panelnb.simulation.paper_designs import de_vos_panel

STATIC, DYNAMIC, SHORT = "y ~ x1 + x2", "y ~ L(y) + x1 + x2", "y ~ L(y) + x"


def assert_matches(fit, peer, std_errors=True):
    np.testing.assert_allclose(fit.params, peer["coef"], rtol=0, atol=1e-8)
    if std_errors:
        np.testing.assert_allclose(fit.std_errors, peer["se"], rtol=0, atol=1e-8)


def test_static_fits_match_plm(cigarettes, reference):
    plm = {(r["estimator"], r.get("vcov")): r for r in reference["cigarettes"]["balanced"]}
    assert_matches(pn.ccemg(STATIC, cigarettes), plm["ccemg", None])
    assert_matches(pn.ccep(STATIC, cigarettes), plm["ccep", "cluster HC0"])
    assert_matches(pn.ccep(STATIC, cigarettes, cov="nonparametric"), plm["ccep", "nonparametric"])


def test_dynamic_and_unbalanced_fits_match_plm(cigarettes, reference):
    plm = reference["cigarettes"]["unbalanced_and_dynamic"]
    assert_matches(pn.ccep(DYNAMIC, cigarettes, cov="nonparametric"), plm["dynamic_ccep"])
    assert_matches(pn.ccemg(DYNAMIC, cigarettes), plm["dynamic_ccemg"])
    late = cigarettes.with_frame(cigarettes.frame.query("state % 3 > 0 or year >= 73"))
    assert_matches(pn.ccemg(STATIC, late), plm["unbalanced_ccemg"])
    assert_matches(pn.ccep(STATIC, late), plm["unbalanced_ccep"], std_errors=False)


@pytest.mark.parametrize("period", PUBLISHED_PERIODS)
def test_table_5_of_de_vos_and_everaert(period, dataset, reference):
    dataset("temperature")
    panel, published = growth_panel(period), reference["temperature"][period]
    formula = "g ~ L(g) + L(rich_temp, [0, 1]) + L(poor_temp, [0, 1])"
    fits = {
        "fe": pn.fe(formula, panel, effects="unit", absorb=["region:year", "poor:year"]),
        "ccep": pn.ccep(formula, panel),
        "ccepbc": pn.ccep(formula, panel, correction="analytic", cov="bootstrap", draws=300),
    }
    for name, fit in fits.items():
        assert fit.n_units == published["units"]
        assert fit.params.round(2).tolist() == published[name]
    assert fit.long_run().estimate.round(2).tolist() == list(
        published["ccepbc_cumulative"].values()
    )
    np.testing.assert_allclose(fit.std_errors, published["ccepbc_se"], rtol=0.2)


def literal_units(panel, regressors, averaged, common=()):
    """Each unit's times, y, W and H, built with pandas. Columns are (name, lag)."""

    def wide(name, lag):
        return panel.frame.pivot(index="time", columns="unit", values=name).shift(lag)

    y, W = wide("y", 0), [wide(*column) for column in regressors]
    present = (y + sum(W)).notna()
    Q = [
        wide(*column)[present].mean(axis=1)
        for column in [("y", 0), *regressors, *averaged, *common]
    ]
    Q = np.column_stack([np.ones(len(y)), *Q])
    for unit in y:
        rows = present[unit].to_numpy() & ~np.isnan(Q).any(axis=1)
        W_i = np.column_stack([w[unit][rows] for w in W])
        yield y.index[rows].to_numpy(), y[unit][rows].to_numpy(), W_i, Q[rows] @ pinv(Q[rows])


@pytest.mark.parametrize(
    ("options", "averaged", "common"),
    [
        ({"average_lags": 1}, [("x1", 1), ("x2", 1)], []),
        ({"average_lags": "auto"}, [("y", 2), ("x1", 1), ("x1", 2), ("x2", 1), ("x2", 2)], []),
        (
            {"average_lags": {"y": 3, "z": 1}, "extra_averages": ["z"]},
            [("y", 2), ("y", 3), ("z", 0), ("z", 1)],
            [],
        ),
        ({"observed_factors": "oil", "trend": True}, [], [("oil", 0), ("t", 0)]),
    ],
)
def test_options_add_the_right_series(options, averaged, common, panel):
    panel = panel.with_frame(panel.frame.eval("oil = sin(time)\nt = time"))
    units = list(literal_units(panel, [("y", 1), ("x1", 0), ("x2", 0)], averaged, common))
    S, g = (
        np.array([W.T @ (W - H @ W) for _, _, W, H in units]),
        [W.T @ (y - H @ y) for _, y, W, H in units],
    )
    np.testing.assert_allclose(
        pn.ccep(DYNAMIC, panel, **options).params, inv(sum(S)) @ sum(g), 1e-6
    )
    own = np.einsum("ijk,ik->ij", inv(S), g)
    np.testing.assert_allclose(pn.ccemg(DYNAMIC, panel, **options).unit_params, own, atol=1e-6)


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("lags", [[1], [2], [1, 2]])
def test_the_analytic_correction_solves_its_literal_equations(lags, holes):
    panel = de_vos_panel(40, 24, rho=0.5)
    if holes:
        panel = panel.with_frame(panel.frame.sample(frac=0.95, random_state=0))
    units = list(literal_units(panel, [*(("y", lag) for lag in lags), ("x", 0)], []))
    room = np.array([len(H) - matrix_rank(H, tol=1e-6) for *_, H in units])

    def scores(theta, own_variances):
        dynamics = np.eye(30) - sum(
            rho * np.eye(30, k=-lag) for rho, lag in zip(theta, lags, strict=False)
        )
        errors = [(y - W @ theta) - H @ (y - W @ theta) for _, y, W, H in units]
        ssr, responses = np.array([e @ e for e in errors]), inv(dynamics)
        v = np.array(
            [
                [*(np.sum(H * responses[np.ix_(t - lag, t)]) for lag in lags), 0]
                for t, *_, H in units
            ]
        )
        variance = ssr.sum() / room.sum()
        normal = np.array([W.T @ e for (_, _, W, _), e in zip(units, errors, strict=True)])
        return (
            normal
            + variance * v
            + own_variances * np.outer(ssr - variance * room, v.sum(0) / room.sum())
        )

    for cov, own in [("cluster", True), ("pooled-variance", False)]:
        fit = pn.ccep(f"y ~ L(y, {lags}) + x", panel, correction="analytic", cov=cov)
        theta = fit.params.to_numpy()
        assert fit.converged and np.abs(scores(theta, own).sum(axis=0)).max() < 1e-7
        J = optimize.approx_fprime(theta, lambda t: scores(t, False).sum(axis=0))
        q = scores(theta, own)
        np.testing.assert_allclose(fit.cov, inv(J) @ q.T @ q @ inv(J).T, rtol=1e-3, atol=1e-9)


def test_the_one_factor_correction_solves_its_literal_equations():
    panel, N, T = de_vos_panel(60, 15), 60, 15
    rho, beta = theta = pn.ccep(SHORT, panel, correction="one-factor").params.to_numpy()
    _, y, W, H = map(np.array, zip(*literal_units(panel, [("y", 1), ("x", 0)], []), strict=True))
    M, distance = np.eye(T) - H[0], np.subtract.outer(range(T), range(T))
    lagged, x = panel.grid("x")[:, :-1], (W[..., 1] @ M).ravel()
    summed = (
        (lagged - lagged.mean(axis=1, keepdims=True)) @ inv(np.eye(T) - rho * np.eye(T, k=-1)).T @ M
    ).ravel()
    variance = np.sum(((y - W @ theta) @ M) ** 2) / (N * (T - 4))
    TC = beta**2 * (summed @ summed - (summed @ x) ** 2 / (x @ x)) / N / variance
    v = np.sum(np.tril(H[0], -1) * rho ** (distance - 1.0))
    psi = v / (np.trace(M @ rho ** np.abs(distance)) / (1 - rho**2) + TC)
    zeta = x @ W[..., 0].ravel() / (x @ x)
    np.testing.assert_allclose(theta - psi * np.array([1, -zeta]), pn.ccep(SHORT, panel).params)


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["analytic", "one-factor"])
def test_each_sandwich_agrees_with_the_bootstrap(correction):
    fit = partial(pn.ccep, SHORT, de_vos_panel(300, 20, rho=0.6), correction=correction)
    assert (fit(cov="bootstrap", draws=200).std_errors / fit().std_errors).between(0.8, 1.25).all()


@pytest.mark.parametrize("estimator", [pn.ccep, pn.ccemg])
@pytest.mark.parametrize("correction", ["jackknife", "recursive"])
def test_partial_corrections_warn_of_their_intervals(estimator, correction, panel):
    assert "too narrow" in estimator(DYNAMIC, panel, correction=correction).notes[0]


@pytest.mark.slow
def test_table_1_at_100_units_and_20_periods():
    fits = {"CCEP": partial(pn.ccep, SHORT), "bc": partial(pn.ccep, SHORT, correction="analytic")}
    scores = scorecard(experiment(partial(de_vos_panel, 100, 20), fits, {"L(y)": 0.8}, 1000)).loc[
        "L(y)"
    ]
    # Three Monte Carlo standard errors.
    assert scores.median_bias["CCEP"] == pytest.approx(-0.176, abs=0.008)
    assert scores.median_bias["bc"] == pytest.approx(0.001, abs=0.004)
    assert 1 - scores.coverage["bc"] == pytest.approx(0.05, abs=0.021)


@pytest.mark.parametrize("formula", [SHORT, "y ~ L(y, [1, 2]) + x"])
def test_a_missing_root_is_stated_and_counted(formula):
    fits = (
        (panel, pn.ccep(formula, panel, correction="analytic"))
        for panel in (de_vos_panel(25, 10, rho=0.95, seed=seed) for seed in range(50))
    )
    panel, fit = next((panel, fit) for panel, fit in fits if not fit.converged)
    assert "has no root" in fit.notes[0] and abs(fit.params.iloc[:-1].sum()) < 1
    drawn = pn.ccep(formula, panel, correction="analytic", cov="bootstrap", draws=40)
    assert len(drawn.bootstrap_params) == 40 and 0 < drawn.bootstrap_no_root < 40
    assert any(f"In {drawn.bootstrap_no_root} of 40" in note for note in drawn.notes)


def test_auto_takes_the_integer_cube_root():
    assert (
        "L(x, 4)" in pn.ccep("y ~ x", de_vos_panel(20, 63), average_lags="auto").facts["Averages"]
    )


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "culprit"),
    [
        (pn.ccep, STATIC, {"correction": "analytic"}, "the model has none"),
        (pn.ccemg, STATIC, {"correction": "jackknife"}, "the model has none"),
        (pn.ccemg, DYNAMIC, {"correction": "analytic"}, "correction must be None"),
        (pn.ccep, DYNAMIC, {"correction": "analytic", "cov": "nonparametric"}, "'nonparametric'"),
        (pn.ccep, "y ~ L(y):x2 + x1", {"correction": "analytic"}, "only plain lags"),
        (pn.ccep, "y ~ L(y, [1, 2])", {"correction": "one-factor"}, "first lag only"),
        (pn.ccep, DYNAMIC, {"average_lags": 6}, "too few periods for the averages"),
        (pn.ccep, DYNAMIC, {"average_lags": 23}, "too few periods"),
        (pn.ccep, DYNAMIC, {"average_lags": 10**9}, "average_lags"),
        (pn.ccemg, DYNAMIC, {"average_lags": 5}, "too few periods"),
        (pn.ccemg, DYNAMIC, {"average_lags": 4, "trend": True}, "more periods than"),
        (pn.ccep, DYNAMIC, {"average_lags": 3, "correction": "jackknife"}, "for the jackknife"),
        (pn.ccep, DYNAMIC, {"average_lags": {"z": 1}}, "names z"),
        (pn.ccep, DYNAMIC, {"correction": "recursive", "trend": True}, "unit trends"),
        (
            pn.ccemg,
            DYNAMIC + " + I(time > 15):z",
            {"correction": "jackknife"},
            "first half of the periods, I(time",
        ),
        (pn.ccep, DYNAMIC, {"average_lags": 1.5}, "average_lags"),
        (pn.ccep, DYNAMIC, {"observed_factors": ["z"]}, "z is not"),
        (pn.ccep, "y ~ x1 + sin(time)", {}, "sin(time) is absorbed"),
    ],
)
def test_refusals(estimator, formula, options, culprit, panel):
    with pytest.raises(pn.PanelError, match=re.escape(culprit)):
        estimator(formula, panel, **options)


@pytest.mark.parametrize("correction", ["one-factor", "jackknife", "recursive"])
def test_only_the_analytic_correction_accepts_holes(correction, panel):
    with pytest.raises(pn.PanelError, match=r"unit 2, time 7.*analytic"):
        pn.ccep(DYNAMIC, panel.with_frame(panel.frame.drop(index=30)), correction=correction)


@pytest.mark.parametrize("estimator", [pn.ccep, pn.ccemg])
def test_demeaned_averages_ignore_unit_levels_despite_holes(estimator, panel):
    holed = panel.with_frame(panel.frame.sample(frac=0.95, random_state=0))
    shifted = holed.with_frame(holed.frame.eval("y = y + 100 * sin(unit)"))
    fits = [estimator(STATIC, data, demean_averages=True) for data in (holed, shifted)]
    np.testing.assert_allclose(fits[0].params, fits[1].params)
    assert "demean_averages" in estimator(STATIC, holed).notes[0] and not fits[0].notes


def test_short_units_are_left_out_and_named(panel):
    fit = pn.ccep(DYNAMIC, panel.with_frame(panel.frame.query("unit != 9 or time < 7")))
    assert list(fit.sample.units_left_out) == [9]

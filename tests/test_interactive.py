"""IFE, IPC and the test for correlated coefficients."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv, pinv

import panelnb as pn
from panelnb.estimators.interactive_effects import Blocks, descend
from panelnb.simulation.factor_panels import factor_panel
from panelnb.simulation.paper_designs import cui_panel, de_vos_panel, peng_panel

STATIC, HOUSES = "y ~ x1 + x2", "log(price) ~ log(income)"


def assert_close(ours, theirs, tolerance=1e-7):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


def assert_rate(outcomes, expected):
    """Within three Monte Carlo standard errors."""
    variance = expected * (1 - expected) / len(outcomes)
    assert abs(np.mean(outcomes) - expected) < 3 * np.sqrt(variance)


@pytest.mark.parametrize("case", range(9))
def test_ife_matches_ls_factor(case, cigarettes, reference):
    peer = [row for row in reference["cigarettes"]["balanced"] if row["estimator"] == "bai"][case]
    fit = partial(
        pn.ife, STATIC, cigarettes, factors=peer["r"], effects=peer["effects"].replace("-", "")
    )
    plain = fit(cov="robust")
    assert_close([plain.params, plain.std_errors], [peer["coef"], peer["se"]])
    assert_close([np.sum(plain.resids**2), plain.local_minima.objective[1]], peer["profile_ssr"])
    assert_close(fit(cov="iid").std_errors, peer["se_homoskedastic"])
    assert_close(fit(correction="bai", bandwidth=0).params, peer["coef_static_corrected"])
    corrected = fit(correction="moon-weidner", bandwidth=1, constant_in_factors=False)
    assert_close(corrected.params, peer["coef_all_corrected"])


def test_house_prices_by_the_stated_method_and_from_least_squares(dataset):
    panel = dataset("house_prices")
    fit = pn.ipc(HOUSES, panel)
    assert round(fit.params.item(), 4) == 0.3513 and fit.factor_groups == (1, 1, 1)
    assert round(pn.ipc(HOUSES, panel, max_factors=3, start="ols").params.item(), 4) == 2.1023
    three = pn.ife(HOUSES, panel, factors=3, effects="none")
    assert_close(three.local_minima.iloc[:, :2], [[0.4055, 2.541], [2.1023, 3.985]], 5e-4)
    assert "2 local minima" in three.notes[0]


@pytest.mark.parametrize("effects", ["none", "unit", "twoway"])
@pytest.mark.parametrize("factors", [1, 2, 3, 5])
def test_random_starts_find_nothing_lower(effects, factors):
    fit = pn.ife(
        "log(gsp) ~ log(pc) + log(emp)",
        pn.datasets.load("production"),
        factors=factors,
        effects=effects,
    )
    data = fit.sample.data - (effects != "none") * fit.sample.data.mean(axis=2, keepdims=True)
    data -= (effects == "twoway") * data.mean(axis=1, keepdims=True)
    starts = np.random.default_rng(0).normal(scale=2, size=(20, 2))
    lowest = min(descend(Blocks(data), start, factors).ssr for start in starts)
    assert np.sum(fit.resids**2) == pytest.approx(lowest, rel=1e-9)


@pytest.mark.parametrize("shape", [(30, 20), (12, 90), (150, 10)])
def test_the_correction_and_covariance_of_cui_et_al_equal_the_literal_formulas(shape):
    (N, T), panel = shape, cui_panel(*shape, spread=0.2)
    fit = pn.ife(STATIC, panel, factors=2, effects="none", correction="bai", bandwidth=2)
    y, X = panel.grid("y"), np.stack([panel.grid("x1"), panel.grid("x2")], axis=-1)
    u = y - X @ fit.intermediate_params["uncorrected"].to_numpy()
    H = np.sqrt(T) * np.linalg.eigh(u.T @ u).eigenvectors[:, -2:]
    M, phi = np.eye(T) - H @ H.T / T, u @ H / T
    e, weights = u @ M, phi @ inv(phi.T @ phi / N)
    Z = X - np.einsum("ij,jtk->itk", weights @ phi.T / N, X)
    A = sum(z.T @ M @ z for z in Z) / (N * T)
    assert_close(np.einsum("itk,it->k", X, e) / (N * T), 0)

    Omega = e.T @ e / N * np.maximum(1 - np.abs(np.subtract.outer(range(T), range(T))) / 3, 0)
    xi = -inv(A) @ sum(Z[i].T @ H @ weights[i] * np.sum(e[i] ** 2) for i in range(N)) / (N * T**2)
    zeta = -inv(A) @ sum(X[i].T @ M @ Omega @ H @ weights[i] for i in range(N)) / (N * T)
    corrected = fit.intermediate_params["uncorrected"] - xi / N - zeta / T
    assert_close(fit.params, corrected, 1e-10)
    scores = np.einsum("itk,it->ik", M @ Z, y - X @ corrected.to_numpy()) / (N * T)
    assert_close(fit.cov, inv(A) @ scores.T @ scores @ inv(A), 1e-12)


def test_the_constant_among_the_factors_removes_more_of_nickells_bias():
    fit = partial(pn.ife, "y ~ L(y) + x", de_vos_panel(1000, 20), factors=1, effects="unit")
    corrected = partial(fit, correction="moon-weidner", bandwidth=4)
    rho = [one.params["L(y)"] for one in (fit(), corrected(constant_in_factors=False), corrected())]
    assert rho[0] < rho[1] < rho[2] - 0.03 < 0.8


@pytest.mark.parametrize(
    ("estimator", "periods"),
    [
        (partial(pn.ife, factors=2), ["time <= 20", "time > 20"]),
        (partial(pn.ipc, max_factors=5), ["time % 2 == 1", "time % 2 == 0"]),
    ],
)
def test_the_jackknife_is_five_fits(estimator, periods):
    panel = peng_panel(41, 41)
    parts = [
        panel.with_frame(panel.frame.query(part)) for part in ["unit <= 20", "unit > 20", *periods]
    ]
    by_hand = (
        3 * estimator(STATIC, panel).params - sum(estimator(STATIC, p).params for p in parts) / 2
    )
    assert_close(estimator(STATIC, panel, correction="jackknife").params, by_hand)


@pytest.mark.parametrize("estimator", [partial(pn.ife, factors=2), partial(pn.ipc, max_factors=2)])
def test_a_bootstrap_draw_of_the_jackknife_is_a_jackknife(estimator):
    panel = factor_panel(80, 60)
    jackknife = partial(estimator, STATIC, effects="twoway", correction="jackknife")
    fit = jackknife(panel, cov="bootstrap", draws=3, seed=5)
    units = np.random.default_rng([5, 2]).integers(80, size=80) + 1
    parts = [panel.frame[panel.frame.unit == old].assign(unit=new) for new, old in enumerate(units)]
    assert_close(fit.bootstrap_params.iloc[2], jackknife(panel.with_frame(pd.concat(parts))).params)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_the_count_is_found(count):
    fit = pn.ife(STATIC, factor_panel(100, 40, factors_u=count))
    assert fit.factors.shape == (40, count) and fit.converged


@pytest.mark.parametrize("cov", ["cluster", "robust"])
def test_zero_factors_are_fixed_effects(cov, panel):
    fit = pn.ife(STATIC, panel, factors=0, correction="bai", cov=cov)
    assert_close(fit.tidy(), pn.fe(STATIC, panel, cov=cov).tidy())
    assert pn.crc_test(fit).stat == pytest.approx(pn.crc_test(pn.fe(STATIC, panel)).stat)


def test_an_exact_factor_model_is_solved(panel):
    exact = panel.with_frame(panel.frame.eval("y = 2 * x1 + sin(unit) * cos(time)"))
    fit = pn.ife("y ~ x1", exact, factors=1, effects="none")
    assert fit.converged and fit.params.item() == pytest.approx(2)


def test_failure_to_converge_is_never_silent(cigarettes):
    with pytest.warns(UserWarning, match="did not converge"):
        fit = pn.ife(STATIC, cigarettes, factors=3, max_steps=1)
    assert not fit.converged and "did not converge" in fit.notes[0]


def test_a_start_may_be_a_vector_or_named(cigarettes):
    fit = partial(pn.ife, STATIC, cigarettes, factors=2)
    for start in ([0, 1], fit().params[::-1]):
        assert_close(fit(start=start).params, fit().params)


def test_a_treatment_dummy_is_estimated_with_a_note(panel):
    frame = panel.frame.eval("treated = (unit > 20) * (time > 12) * 1.0").eval(
        "w = y + 2 * treated"
    )
    fits = [pn.ife(f"{y} ~ treated + x1 + x2", panel.with_frame(frame), factors=2) for y in "yw"]
    assert fits[1].params["treated"] - fits[0].params["treated"] == pytest.approx(2)
    assert "low-rank" in [note.code for note in fits[1].notes]


def test_a_trend_is_estimated_although_some_starts_absorb_it(panel):
    trending = panel.with_frame(panel.frame.eval("y = y + 0.5 * time"))
    fit = pn.ipc("y ~ x1 + x2 + time", trending, effects="unit", cov="cluster")
    assert abs(fit.params["time"] - 0.5) < 3 * fit.std_errors["time"] < 0.1
    assert np.isfinite(pn.ipc("y ~ x1 + time", panel).params).all()


def test_ipc_has_the_papers_covariance_and_notes_a_lag():
    panel = peng_panel(40, 60)
    fit = pn.ipc(STATIC, panel)
    X, F = np.stack([panel.grid("x1"), panel.grid("x2")], axis=-1), fit.factors.to_numpy()
    M, Gamma = (
        np.eye(60) - F @ pinv(F),
        (panel.grid("y") - X @ fit.intermediate_params["first"].to_numpy()) @ F,
    )
    Z = M @ X - np.einsum("ij,jtk->itk", Gamma @ pinv(Gamma), M @ X)
    variances = np.mean(((panel.grid("y") - X @ fit.params.to_numpy()) @ M) ** 2, axis=1)
    bread = inv(np.einsum("itk,itl->kl", Z, Z))
    assert_close(fit.cov, bread @ np.einsum("i,itk,itl->kl", variances, Z, Z) @ bread, 1e-12)
    assert any("does not cover a lagged" in note for note in pn.ipc("y ~ L(y) + x1", panel).notes)


def test_ipc_notes_a_missed_group():
    fits = (
        pn.ipc(STATIC, factor_panel(100, 25, factors_x=1, factors_u=1, seed=s)) for s in range(30)
    )
    fit = next(fit for fit in fits if sum(fit.factor_groups) < 2)
    assert any("may have been missed" in note for note in fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("N", "T", "published"), [(40, 40, 0.341), (80, 80, 0.661), (40, 160, 0.835)]
)
def test_selection_rates_of_peng_et_als_table_1(N, T, published):
    fits = (
        pn.ipc(STATIC, peng_panel(N, T, seed=seed), start="ols", group_rule="reset")
        for seed in range(400)
    )
    error = np.sqrt(published * (1 - published) * (1 / 400 + 1 / 1000))
    assert np.mean([fit.factor_groups == (1, 1, 1) for fit in fits]) == pytest.approx(
        published, abs=3 * error
    )


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "published"), [(0, 0.055), (0.2, 0.062)])
def test_size_of_the_wald_and_lm_tests_in_cui_et_als_table_2(spread, published):
    wald, lm, lm_fe = [], [], []
    for seed in range(400):
        fit = pn.ife(
            STATIC,
            cui_panel(200, 25, spread=spread, seed=seed),
            factors=2,
            correction="bai",
            start="ols",
        )
        wald.append(fit.wald_test("x1 = 1").pval < 0.05)
        lm.append(pn.crc_test(fit).pval < 0.05)
        within = pn.fe(STATIC, cui_panel(200, 25, factors=0, spread=spread, seed=seed))
        lm_fe.append(pn.crc_test(within).pval < 0.05)
    for outcomes, expected in [(wald, published), (lm, 0.05), (lm_fe, 0.05)]:
        assert_rate(outcomes, expected)


def test_crc_tests_take_holes_and_a_constant():
    panel = cui_panel(300, 25, factors=0, spread=0.3, correlation=0.8)
    fit = pn.fe(
        STATIC, panel.with_frame(panel.frame.sample(frac=0.9, random_state=0)), effects="none"
    )
    tests = [pn.crc_test(fit, degree=3, kind=kind) for kind in ("lm", "wald")]
    assert all(test.df == 3 and test.pval < 0.001 for test in tests)


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda p: pn.ife(STATIC, p, factors=23), "factors=23"),
        (lambda p: pn.ife(STATIC, p, max_factors=30), "max_factors=30"),
        (lambda p: pn.ife(STATIC, p, factors=-1), "factors"),
        (lambda p: pn.ife(STATIC, p, start=[1]), "a number for each of x1 and x2"),
        (lambda p: pn.ife(STATIC, p, start="random"), "'random'"),
        (lambda p: pn.ife(STATIC, p, bandwidth=2), "bandwidth belongs"),
        (lambda p: pn.ife(STATIC, p, correction="bai", bandwidth=24), "bandwidth=24"),
        (lambda p: pn.ife(STATIC, p, factors=11, correction="jackknife"), "jackknife halves"),
        (
            lambda p: pn.ife("y ~ I(time > 15):x1", p, factors=0, correction="jackknife"),
            "first half of the periods",
        ),
        (
            lambda p: pn.ipc("y ~ I(unit > 30):x1", p, max_factors=3, correction="jackknife"),
            "first half of the units",
        ),
        (lambda p: pn.ipc(STATIC, p, max_factors=24), "max_factors=24"),
        (lambda p: pn.ipc(STATIC, p, max_factors="auto"), "max_factors"),
        (lambda p: pn.ipc(STATIC, p, group_rule="ratio"), "group_rule"),
        (lambda p: pn.crc_test(pn.mg(STATIC, p)), "fe or ife"),
        (lambda p: pn.crc_test(pn.fe("y ~ L(y) + x1", p)), "lagged outcome"),
        (lambda p: pn.crc_test(pn.fe(STATIC, p), degree=0), "degree"),
        (lambda p: pn.crc_test(pn.fe("y ~ I(x1 > 0)", p)), "Lower the degree"),
        (lambda p: pn.fe(STATIC, p).plot_objective(), "no local_minima"),
    ],
)
def test_refusals(call, culprit, panel):
    with pytest.raises(pn.PanelError, match=re.escape(culprit)):
        call(panel)

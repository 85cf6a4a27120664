"""Each fast path against the plain way to the same numbers."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import panelnb as pn
from panelnb.apps import controls, explorer_widget, fit_view
from panelnb.base.memory import Memory, remembering, sharing
from panelnb.core import filled_tables, hole_products, holes
from panelnb.diagnostics import cips, leftover_factor
from panelnb.diagnostics.dependence import leftover_verdict
from panelnb.diagnostics.leftover_factor import rotations
from panelnb.diagnostics.prewhitening import Filter, RowRegressions, row_coefficients
from panelnb.diagnostics.robust_slopes import recursive_residuals
from panelnb.estimators import defactoring, iterated_pc
from panelnb.estimators import unbalanced as unbalanced_fits
from panelnb.fitting import iv_draws, lag_equations
from panelnb.simulation.factor_panels import autoregress, panel_from_grids

DYNAMIC = "y ~ L(y) + x1 + x2"


@pytest.fixture(scope="module")
def many_units():
    panel = pn.designs.applied(260, 16, rho=0.5).panel
    frame = panel.frame
    return panel.with_frame(frame.assign(group=frame.unit % 40, rare=frame.x2 * (frame.unit < 3)))


@pytest.fixture(scope="module")
def unbalanced():
    return pn.designs.applied(60, 24, rho=0.5, missing=True).panel


def spy_on(monkeypatch, owner, name):
    """A list of what each call of a method returns."""
    outcomes, method = [], getattr(owner, name)

    def recorded(*args, **kwargs):
        outcomes.append(method(*args, **kwargs))
        return outcomes[-1]

    monkeypatch.setattr(owner, name, recorded)
    return outcomes


@pytest.mark.parametrize("cov", ["leave-out", "bootstrap"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"factors_x": "generous", "factors_u": "generous", "rescale": True},
        {"effects": "unit", "step": "second"},
        {"effects": "time", "step": "first"},
        {"factors_x": 0, "factors_u": 0, "cluster": "group"},
        {"instruments": [pn.Instruments(["x1"], lags=2), pn.Instruments(["x2"], factors=2)]},
    ],
)
def test_refits_of_iv2_from_sums_of_products(cov, options, many_units, monkeypatch):
    taken = spy_on(monkeypatch, iv_draws.RefitsOfIV2, "params")
    quick = pn.iv2(DYNAMIC, many_units, cov=cov, draws=8, **options)
    monkeypatch.setattr(iv_draws, "MANY_UNITS", np.inf)
    plain = pn.iv2(DYNAMIC, many_units, cov=cov, draws=8, **options)
    assert len(taken) == {"leave-out": 20, "bootstrap": 8}[cov]
    np.testing.assert_allclose(quick.cov, plain.cov, rtol=1e-6)


def test_draws_that_lose_a_regressor_fail_as_in_the_plain_way(many_units, monkeypatch):
    options = {"cov": "bootstrap", "draws": 30, "factors_x": 0, "step": "second"}
    quick = pn.iv2("y ~ x1 + rare", many_units, **options)
    monkeypatch.setattr(iv_draws, "MANY_UNITS", np.inf)
    plain = pn.iv2("y ~ x1 + rare", many_units, **options)
    assert "failed-draws" in [note.code for note in plain.notes] and quick.notes == plain.notes
    np.testing.assert_allclose(quick.bootstrap_params, plain.bootstrap_params, rtol=1e-6)


@pytest.mark.parametrize("estimator", [pn.iv2, pn.ivmg, pn.ife, pn.ipc])
def test_em_from_cross_products(estimator, unbalanced, monkeypatch):
    taken = spy_on(monkeypatch, filled_tables.FilledTable, "at")
    quick = estimator("y ~ x1 + x2", unbalanced, max_factors=3)
    assert any(taken)
    monkeypatch.setattr(filled_tables, "LEAST_LEFT", np.inf)
    plain = estimator("y ~ x1 + x2", unbalanced, max_factors=3)
    np.testing.assert_allclose(quick.params, plain.params, rtol=1e-7)
    assert quick.notes == plain.notes


def test_remembered_fills_change_no_digit(unbalanced, monkeypatch):
    counts = [{}, {"factors_x": 2}, {"factors_x": "generous"}, {"effects": "unit"}, {}]
    runs = spy_on(monkeypatch, holes, "minimise")

    def fits(memory):
        runs.clear()
        with remembering(memory):
            return [pn.iv2(DYNAMIC, unbalanced, **options) for options in counts], len(runs)

    afresh, runs_afresh = fits(Memory(room=0))
    shared, runs_shared = fits(Memory())
    assert runs_shared < runs_afresh
    assert [str(fit) for fit in shared] == [str(fit) for fit in afresh]
    assert all(a.params.equals(b.params) for a, b in zip(shared, afresh, strict=True))


@pytest.mark.parametrize("estimator", [pn.iv2, pn.ivmg, pn.ife, pn.ipc])
def test_secant_steps_end_where_plain_steps_do(estimator, monkeypatch):
    panel = pn.designs.applied(900, 60, missing=True).panel
    runs = spy_on(monkeypatch, holes, "minimise")
    quick = estimator("y ~ x1 + x2", panel)
    quick_rounds = sum(rounds for *_, rounds in runs)
    runs.clear()
    for module in (holes, unbalanced_fits):
        monkeypatch.setattr(module, "MANY_HOLES", np.inf)
    plain = estimator("y ~ x1 + x2", panel)
    assert quick_rounds < sum(rounds for *_, rounds in runs)
    assert quick.factor_counts == plain.factor_counts
    assert ((quick.params - plain.params).abs() < 0.005 * plain.std_errors).all()
    assert [note.code for note in quick.notes] == [note.code for note in plain.notes]


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (pn.iv2, {"factors_x": "generous", "factors_u": "generous"}),
        (pn.ife, {"factors": "generous"}),
        (pn.ipc, {"group_rule": "generous"}),
    ],
)
def test_a_generous_count_that_ends_em_early(estimator, options, monkeypatch):
    panel = pn.designs.applied(900, 60, factors="equal", missing=True).panel
    runs = spy_on(monkeypatch, holes, "minimise")
    quick = estimator("y ~ x1 + x2", panel, **options)
    quick_runs = len(runs)
    runs.clear()
    monkeypatch.setattr(holes, "FIRST_STOP", 99)
    plain = estimator("y ~ x1 + x2", panel, **options)
    assert quick_runs < len(runs) and quick.factor_counts == plain.factor_counts
    np.testing.assert_allclose(quick.params, plain.params, rtol=1e-9)


def test_em_goes_on_if_more_factors_are_wanted_than_were_counted():
    sample = pn.fe("y ~ x1", pn.designs.applied(900, 60, missing=True).panel).sample
    cells = holes.Cells(sample.mask, "twoway", spare=True)
    early, _ = cells.components(sample.data[0], 8, needed=lambda eigenvalues: 1)
    whole, _ = cells.components(sample.data[0], 8)
    for count in (2, 7):
        np.testing.assert_allclose(early(count), whole(count), atol=1e-9)


def test_no_fill_is_remembered_for_another_table(unbalanced):
    sample = pn.fe("y ~ x1", unbalanced).sample
    table = sample.data[0]
    nudged = table.copy()
    nudged[-1, -1] *= 1 + 1e-9
    cells = holes.Cells(sample.mask, "twoway")
    with remembering():
        for other in (table, nudged, -table, table[None], np.stack([table, table])):
            remembered = cells.rough_fill(other, 2)
            with remembering(Memory(room=0)):
                np.testing.assert_array_equal(remembered, cells.rough_fill(other, 2))


@pytest.mark.parametrize("estimator", [pn.iv2, pn.ife])
@pytest.mark.parametrize("late", [True, False])
def test_cross_products_from_the_holes_alone(estimator, late, monkeypatch):
    panel = pn.designs.applied(600, 80, missing=late).panel
    panel = panel.with_frame(panel.frame.sample(frac=0.99, random_state=0))
    taken = spy_on(monkeypatch, hole_products.HoleProducts, "gram")
    quick = estimator("y ~ x1 + x2", panel)
    assert taken
    monkeypatch.setattr(hole_products, "LEAST_WORK", np.inf)
    plain = estimator("y ~ x1 + x2", panel)
    np.testing.assert_allclose(quick.params, plain.params, rtol=1e-9)
    np.testing.assert_allclose(quick.cov, plain.cov, rtol=1e-7)


@pytest.mark.parametrize(
    ("shape", "most", "plain_way"),
    [
        ((300, 50), 6, (iterated_pc, "_filled_data", lambda fit: None)),
        ((900, 60), 10, (holes.Cells, "many_holes", False)),
    ],
    ids=["from the fit's own fills", "roughly in a large table"],
)
def test_fits_at_other_origins(shape, most, plain_way, monkeypatch):
    panel = pn.designs.applied(*shape, missing=True).panel
    moves = []

    def recorded(names, own, others, covariance):
        moves.append((np.array(others) - own) / np.sqrt(covariance.diagonal()))
        return [None] if len(others) == 1 else []

    monkeypatch.setattr(iterated_pc, "origin_notes", recorded)
    pn.ipc("y ~ x1 + x2", panel, max_factors=most)
    monkeypatch.setattr(*plain_way)
    pn.ipc("y ~ x1 + x2", panel, max_factors=most)
    np.testing.assert_allclose(np.vstack(moves[:2]), np.vstack(moves[2:]), atol=0.1)


def test_refits_of_dynamic_ife_in_one_round(monkeypatch):
    panel = pn.designs.applied(500, 80, rho=0.6).panel
    searches = spy_on(monkeypatch, lag_equations, "solve")
    quick = pn.dynamic_ife(DYNAMIC, panel, factors=3)
    assert not searches
    monkeypatch.setattr(lag_equations, "MANY_UNITS", np.inf)
    monkeypatch.setattr(lag_equations, "CLOSE", 1e-4)
    thorough = pn.dynamic_ife(DYNAMIC, panel, factors=3)
    assert len(searches) == 20
    np.testing.assert_allclose(quick.std_errors, thorough.std_errors, rtol=0.005)


@pytest.mark.parametrize(
    "options",
    [{}, {"effects": "none"}, {"standardize": True}, {"weights": "size"}, {"where": "time > 3"}],
)
def test_a_curves_fits_are_those_made_one_by_one(options, unbalanced, monkeypatch):
    frame = unbalanced.frame
    short = (frame.unit % 10 == 1) & (frame.time > 14)  # too short for some of the mean groups
    panel = unbalanced.with_frame(frame[~short].assign(size=1 + frame.unit % 3))
    made = spy_on(monkeypatch, defactoring, "defactor_sets")
    grid = {"estimators": ["iv2", "ivmg"], "instrument_lags": [1, 2], "factors": [1, 3]}
    curve = pn.specification_curve(DYNAMIC, panel, **grid, **options)
    shared = len(made)
    assert list(curve.fits) == list(range(1, 9))
    for fit in curve.fits.values():
        alone = getattr(pn, fit.method)(DYNAMIC, panel, **fit.given)
        assert str(alone) == str(fit) and alone.params.equals(fit.params)
        assert np.array_equal(alone.sample.data, fit.sample.data)
    assert shared < len(made) - shared


def test_fits_on_two_panels_share_no_instruments(unbalanced):
    other = unbalanced.with_frame(unbalanced.frame.eval("x1 = x1 + 0.1 * x2**2"))
    with sharing():
        pn.iv2(DYNAMIC, unbalanced)
        second = pn.iv2(DYNAMIC, other)
    assert second.params.equals(pn.iv2(DYNAMIC, other).params)


@pytest.mark.parametrize(("factors", "stops"), [("unequal", True), ("none", False)])
def test_the_eigenvalue_test_stops_only_beyond_doubt(factors, stops, monkeypatch):
    draw = pn.designs.applied(300, 40, factors=factors)
    fit = pn.fe(draw.formula, draw.panel)
    tables = spy_on(monkeypatch, leftover_factor, "leading_eigenvalues")
    quick = leftover_verdict(fit)
    assert len(tables) == 1 + (8 if stops else 60)
    full = pn.cd_test(fit, kind="eigenvalue")
    assert max(quick.pval, full.pval) < 1e-10 if stops else quick.pval == full.pval


@pytest.mark.parametrize(("rho", "draws"), [(0.0, 15), (0.75, 99), (1.0, 999)])
def test_cips_that_stops_early_has_the_same_p_value(rho, draws, monkeypatch):
    rng = np.random.default_rng(0)
    y = autoregress(rng.normal(size=(60, 80)) + rng.normal(size=80), rho)
    panel = panel_from_grids(y=y)
    simulations = spy_on(monkeypatch, cips, "null_ratios")
    quick = cips.cips_test(y, "y", panel, cips.Settings(stop_early=True))
    assert max(len(ratios) for ratios in simulations if ratios.shape[1] > 1) == draws
    assert quick.pval == cips.cips_test(y, "y", panel, cips.Settings()).pval


def test_recursive_residuals_on_series_that_all_units_share():
    rng = np.random.default_rng(0)
    data, mask = rng.normal(size=(2, 30, 9)), np.ones((30, 9), dtype=bool)
    series = np.broadcast_to(rng.normal(size=(3, 1, 9)), (3, 30, 9))
    for quick, plain in zip(
        *(recursive_residuals(data, one, mask) for one in (series, series.copy())), strict=True
    ):
        np.testing.assert_allclose(quick, plain, atol=1e-12)
    coefficients = [row_coefficients(data[0], one) for one in (series, series.copy())]
    np.testing.assert_allclose(*coefficients)


def test_a_fit_uses_one_pool_of_threads_and_restores_the_other(unbalanced, monkeypatch):
    def busy_pools():
        libraries = threadpool_info()
        return sum(one["user_api"] == "blas" and one["num_threads"] > 1 for one in libraries)

    during = []
    minimise = holes.minimise

    def watched(*arguments):
        during[:] = during or [busy_pools()]
        return minimise(*arguments)

    monkeypatch.setattr(holes, "minimise", watched)
    with threadpool_limits(2):
        before = busy_pools()
        pn.ife("y ~ x1 + x2", unbalanced)
        with pytest.raises(pn.PanelError):
            pn.ife("y ~ nothing", unbalanced)
        assert busy_pools() == before
    assert during == [min(before, 1)]


def test_series_that_all_rows_share():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(4, 5, 9))
    series[:3] = series[:3, :1]
    series[2] = series[0] - series[1]
    table = rng.normal(size=(5, 9))
    regressions = RowRegressions(series)
    for row in range(5):
        hat = series[:, row].T @ np.linalg.pinv(series[:, row].T)
        assert np.allclose(regressions.residuals(table)[row], table[row] - hat @ table[row])
        assert np.allclose(regressions.leverage[row], hat.diagonal())
    assert list(regressions.ranks) == [3] * 5


def test_the_filter_of_a_balanced_panel():
    table = np.random.default_rng(0).normal(size=(3, 5))
    positions = np.array([0, 1, 3, 4, 5])
    mask = np.ones((3, 5), dtype=bool)
    balanced = Filter(mask.copy(), positions)
    mask[2, 1] = False
    general = Filter(mask, positions)
    assert np.allclose(balanced(table, -0.6)[:2], general(table, -0.6)[:2])
    assert np.isclose(general.log_determinant(-0.6), np.log(1 - general.phi(-0.6) ** 2).sum())


def test_the_explorer_shows_the_coefficients_before_it_runs_the_slow_tests(panel, monkeypatch):
    explorer = pn.explore(panel, DYNAMIC)
    shown = []

    def verdict(test):
        shown.append({part: html.value for part, html in explorer._html.items()})
        return "done"

    monkeypatch.setattr(explorer_widget, "verdict", verdict)
    explorer.controls["estimator"].value = "fe"
    assert shown[0]["table"] == fit_view.table_html(explorer.fit)
    assert "testing…" in shown[0]["diagnostics"]
    assert "testing…" not in explorer._html["diagnostics"].value


def test_a_move_calls_off_the_slow_tests_of_a_large_panel(panel, monkeypatch):
    monkeypatch.setattr(explorer_widget, "LARGE", 0)
    monkeypatch.setattr(controls, "PAUSE", 0)
    verdicts = spy_on(monkeypatch, explorer_widget, "verdict")

    async def in_jupyter():
        explorer = pn.explore(panel, DYNAMIC)
        explorer.controls["estimator"].value = "fe"
        assert not verdicts and explorer._html["diagnostics"].value.count("testing…") == 2
        for _ in range(20):
            await asyncio.sleep(0.001)
        return explorer

    with ThreadPoolExecutor(1) as thread:  # a thread that has no event loop yet
        explorer = thread.submit(asyncio.run, in_jupyter()).result()
    assert len(verdicts) == 2
    assert explorer._html["diagnostics"].value == fit_view.diagnostics_html(pn.fe(DYNAMIC, panel))


@pytest.mark.parametrize("missing", [[], [1, 5, 9]])
def test_rotations(missing):
    table = np.arange(1.0, 16).reshape(3, 5)
    table.ravel()[missing] = 0
    mask = table > 0
    cuts = np.array([[0.0, 0.45, 0.99], [0.7, 0.1, 0.3]])
    for shares, rotated in zip(cuts, rotations(table, mask, cuts), strict=True):
        assert not rotated[~mask].any()
        for unit, seen in enumerate(mask):
            expected = np.roll(table[unit, seen], -int(shares[unit] * seen.sum()))
            np.testing.assert_array_equal(rotated[unit, seen], expected)

"""Hypotheses, tables and figures of a fit."""

import shutil
import subprocess
import sys
from pathlib import Path

import maketables
import numpy as np
import pandas as pd
import pytest

import panelnb as pn
from panelnb.base.style import png
from panelnb.simulation.factor_panels import factor_panel

NASTY = "<b>R&D</b> $_%#{}\\^~|*[1] $"


@pytest.fixture
def fit(cigarettes):
    return pn.iv2("y ~ L(y) + log(price/cpi) + x2", cigarettes)


@pytest.fixture
def nasty_fit(panel):
    frame = panel.frame.rename(columns={"x1": NASTY, "time": NASTY + "t"})
    return pn.ivmg(f"y ~ L(y) + `{NASTY}` + x2", pn.Panel(frame, "unit", NASTY + "t"))


def test_a_single_restriction_is_the_squared_z(fit):
    test = fit.wald_test("x2")
    assert (test.stat, test.pval) == pytest.approx((fit.tstats["x2"] ** 2, fit.pvalues["x2"]))


def test_joint_restrictions_in_any_spelling(fit):
    R, q = np.array([[1, 0, 0], [0, 1, 2]]), np.array([0.5, 0])
    gap = R @ fit.params - q
    expected = gap @ np.linalg.solve(R @ fit.cov @ R.T, gap)
    for spelling in [
        "L(y) = 0.5, log(price/cpi) = -2*x2",
        ["L(y,1)==.5", "log( price / cpi )+2*x2"],
    ]:
        assert fit.wald_test(spelling).stat == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["x2 = x2", "x2 = 0, 2*x2 = 0", "L(x2) = 0", "x = 1", "", "x2 > 0"]
)
def test_restrictions_that_are_refused(text, fit):
    with pytest.raises(pn.PanelError):
        fit.wald_test(text)


def test_long_run_is_the_delta_method(fit):
    rho, beta, _ = fit.params
    gradient = np.array([beta / (1 - rho) ** 2, 1 / (1 - rho), 0])
    row = fit.long_run().loc["log(price/cpi)"]
    assert row.estimate == pytest.approx(beta / (1 - rho))
    assert row.std_error == pytest.approx(np.sqrt(gradient @ fit.cov @ gradient))


@pytest.mark.parametrize("terms", ["x1 + last + L(x1, 2)", "x1 + D(x1) + D(D(x1))"])
def test_lags_are_gathered_however_they_are_spelled(terms, panel):
    stored = panel.with_frame(panel.frame.assign(last=panel.frame.groupby("unit").x1.shift()))
    fit, plain = (pn.fe(f"y ~ L(y) + {lags}", stored) for lags in (terms, "L(x1, [0, 1, 2])"))
    np.testing.assert_allclose(fit.impulse_response(), plain.impulse_response())


def test_an_explosive_model_has_no_long_run(panel):
    exploding = panel.with_frame(panel.frame.eval("y = y + unit * 1.3**time"))
    fit = pn.fe("y ~ L(y) + x1", exploding)
    assert any("not stable" in note for note in fit.notes)
    with pytest.raises(pn.PanelError, match="not stable"):
        fit.long_run()


def test_intervals(fit, cigarettes):
    half = fit.conf_int(level=0.9).upper - fit.params
    np.testing.assert_allclose(half, 1.6448536269514722 * fit.std_errors)
    with pytest.raises(pn.PanelError, match="level"):
        fit.conf_int(95)
    drawn = pn.fe("y ~ x1", cigarettes, cov="bootstrap", draws=99)
    inverse = drawn.combine("1 / x1", percentile=True)[["lower", "upper"]].iloc[0]
    np.testing.assert_allclose(inverse, (1 / drawn.bootstrap_params.x1).quantile([0.025, 0.975]))


def test_names_stay_text(nasty_fit):
    comparison = pn.compare({NASTY: nasty_fit})
    assert NASTY in nasty_fit.summary() and NASTY in comparison.to_text()
    for markup in (nasty_fit._repr_html_(), comparison.to_html(), comparison.to_markdown()):
        assert "<b>" not in markup and "&lt;b&gt;R&amp;D" in markup
    rows = comparison.to_markdown().split("\n\n")[0].replace("\\|", "").splitlines()
    assert {row.count("|") for row in rows} == {3}
    assert nasty_fit.wald_test(f"`{NASTY}` = 0").stat == pytest.approx(nasty_fit.tstats[NASTY] ** 2)


def test_figures_draw_any_name(nasty_fit):
    plots = ["plot", "plot_units", "plot_factors", "plot_scree", "plot_response"]
    figures = [getattr(nasty_fit, name)() for name in plots] + [
        pn.compare({NASTY: nasty_fit}).plot()
    ]
    assert all(png(figure).startswith(b"\x89PNG") for figure in figures)


@pytest.mark.filterwarnings("error")
def test_a_name_that_the_font_lacks_brings_no_warning(panel):
    renamed = panel.with_frame(panel.frame.rename(columns={"y": "收入"}))
    assert png(renamed.plot_series("收入")).startswith(b"\x89PNG")


def test_latex_compiles(nasty_fit, fit, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    scripts = "Δx ≥ 5 €, CO₂, 收入, доход, Łódź, Kraków-Dąbie, Việt, Þór, ŉ"
    table = pn.compare({NASTY: nasty_fit, "[IV2]": fit, scripts: fit}).to_latex()
    assert r"$\Delta$x $\geq$ 5" in table and "收" in table
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}"
    (tmp_path / "table.tex").write_text(document + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_compare_keeps_fits_of_one_estimator_apart(fit):
    assert list(pn.compare([fit, fit]).fits) == ["(1) IV2", "(2) IV2"]
    with pytest.raises(pn.PanelError):
        pn.compare(fit, "fe")


def test_maketables_reads_a_fit(fit):
    assert not hasattr(fit, "bse")
    assert f"{fit.params['x2']:.3f}" in maketables.ETable([fit]).df.to_string()


def test_a_result_stored_in_format_1_opens_whole():
    fit = pd.read_pickle(Path(__file__).with_name("result_format_1.pickle"))
    fresh = pn.iv2(fit.sample.formula, factor_panel(20, 14, rho=0.4), **fit.options)
    pd.testing.assert_frame_equal(fit.long_run(), fresh.long_run())
    pd.testing.assert_series_equal(fit.resids, fresh.resids)
    assert str(fit.j_test) in fit.summary() and fit.plot_scree().axes


def test_a_newer_format_is_refused(fit):
    with pytest.raises(pn.PanelError, match="format 99"):
        fit.__setstate__({"format_version": 99})


def test_importing_loads_no_heavy_package():
    heavy = {"matplotlib", "ipywidgets", "papermill", "nbdev", "fastcore", "pooch"}
    code = f"import sys, panelnb; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"

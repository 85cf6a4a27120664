"""A lagged outcome is treated alike, however it is spelled or stored."""

import numpy as np
import pytest
import real_panels

import panelnb as pn
from panelnb.data.sample import Model, build_sample
from panelnb.simulation.factor_panels import factor_panel

LEVELS = "y ~ L(y) + x1 + L(x1) + x2"
TWO_LAGS = "y ~ L(y, [1, 2]) + L(x1, [0, 1, 2]) + x2"
REWRITTEN = {
    "D(y) ~ L(y) + L(x1) + D(x1) + x2": LEVELS,
    "I(y - L(y)) ~ L(y) + L(x1) + I(x1 - L(x1)) + x2": LEVELS,
    "per_cent ~ L(y) + L(x1) + D(x1) + x2": LEVELS,
    "change ~ last + x1 + D(x1) + x2": LEVELS,
    "y ~ I(last / 7) + x1 + L(x1) + x2": LEVELS,
    "D(y) ~ L(y) + L(D(y)) + L(x1) + D(x1) + L(D(x1)) + x2": TWO_LAGS,
    "per_cent ~ L(y, 2) + L(change) + L(x1, 2) + D(x1) + L(D(x1)) + x2": TWO_LAGS,
    "y ~ L(y) + L(D(y)) + x1 + D(x1) + D(D(x1)) + x2": TWO_LAGS,
}


def winsorized(column, share=0.05):
    return column.clip(*column.quantile([share, 1 - share]))


def codes(fit):
    return [note.code for note in fit.notes]


@pytest.fixture(scope="module")
def stored():
    panel = factor_panel(60, 30, rho=0.6, seed=3)
    frame = panel.frame
    by_unit = frame.groupby("unit")
    last = by_unit.y.shift()
    level = np.exp(frame.y / 20)
    columns = {
        "last": last,
        "seventh": by_unit.y.shift(7),
        "twelfth": by_unit.y.shift(12),
        "x_sixth": by_unit.x1.shift(6).round(2),
        "rounded": last.round(1),
        "whole": last.round(),
        "single": last.astype("float32"),
        "clipped": winsorized(last),
        "clipped_y": winsorized(frame.y),
        "noisy": last + 0.1 * np.random.default_rng(0).normal(size=len(last)),
        "most": last * (frame.unit % 5 > 0),
        "change": frame.y - last,
        "per_cent": 100 * (frame.y - last),
        "rounded_growth": (100 * (frame.y - last)).round(1),
        "clipped_growth": winsorized(100 * (frame.y - last)),
        "level": level,
        "log_growth": np.log(level).groupby(frame.unit).diff(),
        "pct": 100 * level.groupby(frame.unit).pct_change(),
    }
    return panel.with_frame(frame.assign(**columns))


@pytest.mark.parametrize(
    ("formula", "spelled_out", "tolerance"),
    [
        ("y ~ L(y) + seventh + x1 + x2", "y ~ L(y, [1, 7]) + x1 + x2", 1e-9),
        ("y ~ L(y) + twelfth + x1 + x2", "y ~ L(y, [1, 12]) + x1 + x2", 1e-9),
        ("y ~ L(y) + x1 + x_sixth + x2", "y ~ L(y) + L(x1, [0, 6]) + x2", 0.01),
        ("y ~ single + x1 + x2", "y ~ L(y) + x1 + x2", 1e-5),
        ("y ~ rounded + x1 + x2", "y ~ L(y) + x1 + x2", 0.01),
        ("y ~ whole + x1 + x2", "y ~ L(y) + x1 + x2", 0.05),
        ("y ~ clipped + x1 + x2", "y ~ L(y) + x1 + x2", 0.25),
        ("clipped_y ~ last + x1 + x2", "y ~ L(y) + x1 + x2", 0.35),
        ("rounded_growth ~ L(y) + x1 + x2", "y ~ L(y) + x1 + x2", 0.01),
        ("clipped_growth ~ L(y) + x1 + x2", "y ~ L(y) + x1 + x2", 0.1),
    ],
)
def test_a_stored_lag_acts_like_a_written_one(formula, spelled_out, tolerance, stored):
    found, right = (pn.fe(one, stored) for one in (formula, spelled_out))
    assert found.sample.predetermined == right.sample.predetermined
    assert "lag-bias" in codes(found) and "looks-like-lag" not in codes(found)
    np.testing.assert_allclose(found.long_run().estimate, right.long_run().estimate, tolerance)


@pytest.mark.parametrize(
    "start",
    ["pct ~ L(level)", "pct ~ L(log(level))", "log_growth ~ L(level)", "pct ~ last", "y ~ most"],
)
def test_a_function_of_past_outcomes_is_no_instrument_and_has_no_long_run(start, stored):
    fit = pn.iv2(f"{start} + x1", stored)
    assert fit.instruments == ["x1", "L(x1)", "L(x1, 2)"]
    with pytest.raises(pn.PanelError, match="combine"):
        fit.long_run()


def test_a_second_copy_of_a_lag_is_not_added_to_the_first(stored):
    assert pn.fe("y ~ L(y) + clipped + x1", stored).sample.outcome_lags == (1, 0, 0)


@pytest.mark.parametrize("start", ["y ~ noisy", "change ~ noisy", "y ~ L(level)"])
@pytest.mark.parametrize("estimator", [pn.fe, pn.iv2])
def test_a_column_that_only_resembles_a_lag_gets_a_note(start, estimator, stored):
    fit = estimator(f"{start} + x1", stored)
    (note,) = (note for note in fit.notes if note.code == "looks-like-lag")
    assert note.startswith(start.split(" ~ ")[1])


@pytest.mark.parametrize("name", real_panels.MODELS)
def test_real_regressors_raise_no_alarm(name):
    *_, outcome, regressors = real_panels.MODELS[name]
    for formula in (f"{outcome} ~ {regressors}", f"D({outcome}) ~ {regressors}"):
        sample = build_sample(Model(formula, real_panels.load(name), "twoway"))
        assert not any(sample.predetermined) and not sample.lag_look_alikes


@pytest.mark.parametrize("formula", REWRITTEN)
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (pn.fe, {}),
        (pn.iv2, {}),
        (pn.ivmg, {}),
        (pn.ccep, {"correction": "analytic"}),
        (pn.ccep, {"correction": "analytic", "cov": "bootstrap", "draws": 10}),
    ],
)
def test_an_error_correction_form_is_the_model_in_levels(formula, estimator, options, stored):
    found, right = (estimator(one, stored, **options) for one in (formula, REWRITTEN[formula]))
    percentile = "draws" in options
    assert sorted(found.instruments or []) == sorted(right.instruments or [])
    assert "unstable" not in codes(found)
    for method in ("long_run", "impulse_response"):
        ours, theirs = (getattr(fit, method)(percentile=percentile) for fit in (found, right))
        assert ours.index.equals(theirs.index)
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-7)


def test_the_one_factor_correction_takes_the_error_correction_form(stored):
    levels, changes = (
        pn.ccep(f"{y} ~ L(y) + x1", stored, correction="one-factor") for y in ("y", "D(y)")
    )
    np.testing.assert_allclose(levels.params - changes.params, [1, 0], atol=1e-8)


def test_responses_and_stability_are_those_of_the_level(stored):
    fit = pn.fe("per_cent ~ L(y) + x1", stored)
    assert fit.plot_response().get_supylabel() == "Response of y"
    growing = stored.frame.assign(y=lambda d: d.y + d.unit * 1.2**d.time)
    explosive = pn.fe("D(y) ~ L(y) + x1", stored.with_frame(growing))
    assert 0 < explosive.params["L(y)"] < 1 and "unstable" in codes(explosive)
    with pytest.raises(pn.PanelError, match="not stable"):
        explosive.long_run()

"""Lags, holes, categories and absorbed effects give the sample that a careful hand would build."""

import numpy as np
import pandas as pd
import pytest

import panelnb as pn
from panelnb.core import effects


@pytest.fixture
def holed(panel):
    frame = panel.frame.query("time != 12").sample(frac=0.85, random_state=1)
    return panel.with_frame(frame.assign(region=frame.unit % 4, shift=frame.unit * frame.time % 5))


def test_lags_follow_the_calendar(holed):
    earlier = holed.frame.assign(time=holed.frame.time + 2)[["unit", "time", "x1"]]
    merged = holed.frame.merge(earlier, on=["unit", "time"], suffixes=("", "_before"))
    fit, expected = pn.fe("y ~ L(x1, 2)", holed), pn.fe("y ~ x1_before", holed.with_frame(merged))
    assert fit.nobs == len(merged) and 14 not in fit.sample.periods
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize("dense_limit", [3000, 0])
def test_absorbed_categories_equal_dummies(dense_limit, holed, monkeypatch):
    monkeypatch.setattr(effects, "DENSE_CATEGORIES", dense_limit)
    frame = holed.frame.sort_values(["unit", "time"])
    keys = frame.assign(cell=frame.region * 100 + frame.time)[["unit", "cell", "shift"]]
    design = np.hstack([frame[["x1"]], pd.get_dummies(keys.astype(str))]).astype(float)
    coefficients = np.linalg.lstsq(design, frame.y)[0]
    fit = pn.fe("y ~ x1", holed, absorb=["region:time", "shift"])
    assert fit.params["x1"] == pytest.approx(coefficients[0], rel=1e-9)
    np.testing.assert_allclose(fit.resids, frame.y - design @ coefficients, atol=1e-8)


def test_a_category_nested_in_the_units_changes_nothing(holed):
    options = {"effects": "unit", "cov": "iid"}
    nested, plain = (pn.fe("y ~ x1", holed, absorb=a, **options) for a in ("region", ()))
    np.testing.assert_allclose(nested.tidy(), plain.tidy())


def test_time_dummies_equal_time_effects_after_a_lag(holed):
    dummies = pn.fe("y ~ L(y) + C(time)", holed, effects="unit")
    assert dummies.params["L(y)"] == pytest.approx(pn.fe("y ~ L(y)", holed).params["L(y)"])


def test_slopes_by_category(holed):
    labelled = holed.with_frame(holed.frame.assign(side=np.where(holed.frame.region, "N", "S")))
    fit = pn.fe("y ~ side:x1", labelled)
    by_hand = pn.fe("y ~ I(side == 'N'):x1 + I(side != 'N'):x1", labelled)
    assert list(fit.params.index) == ["side[N]:x1", "side[S]:x1"]
    np.testing.assert_allclose(fit.params, by_hand.params)


def test_unit_trends_and_tables_of_categories_have_full_rank(holed):
    assert len(pn.fe("y ~ x1 + C(unit):time", holed).params) == 1 + 39
    assert len(pn.fe("y ~ x1 + C(region):C(shift)", holed, effects="none").params) == 1 + 4 * 5


@pytest.mark.parametrize("estimator", [pn.mg, pn.ivmg])
def test_time_effects_do_not_identify_a_units_coefficient(estimator, panel):
    fit = estimator("y ~ x1 + I(unit > 30):x2", panel, effects="twoway")
    assert fit.unit_params.count().tolist() == [40, 10] and "30 units" in " ".join(fit.notes)


def test_a_misread_calendar_is_noted(panel):
    halves = panel.frame.assign(time=19900 + panel.frame.time // 2 * 10 + panel.frame.time % 2 + 1)
    assert any(
        "not real gaps" in note for note in pn.fe("y ~ L(y)", panel.with_frame(halves)).notes
    )


def test_mean_group_uses_each_units_own_periods_and_names_short_units(holed):
    frame = holed.frame.query("unit != 5 or time < 3")
    fit = pn.mg("y ~ x1", holed.with_frame(frame))
    slopes = [np.polyfit(own.x1, own.y, 1)[0] for unit, own in frame.groupby("unit") if unit != 5]
    np.testing.assert_allclose(fit.unit_params["x1"], slopes)
    assert "1 unit entirely: 5" in " ".join(fit.summary().split())


def test_missing_values_are_counted_by_column(panel):
    frame = panel.frame.astype({"x2": "Float64"})
    frame.loc[[3, 50], "x1"], frame.loc[[50, 51, 52], "x2"] = np.nan, pd.NA
    fit = pn.fe("y ~ x1 + x2", panel.with_frame(frame))
    assert fit.sample.rows_left_out == {"x1 is missing": 2, "x2 is missing": 2}


def test_a_period_that_all_units_lack_is_a_gap_for_iv2(panel):
    fit = pn.iv2("y ~ L(y) + x1 + x2", panel.with_frame(panel.frame.query("time != 12")))
    assert fit.n_periods == 19 and "3 skipped" in fit.summary()


def test_a_mistyped_label_is_noted(panel):
    frame = panel.frame.assign(unit="Bank " + panel.frame.unit.astype(str))
    frame.loc[0, "unit"] = "BANK 1"
    assert "'BANK 1' and 'Bank 1'" in pn.fe("y ~ x1", panel.with_frame(frame)).notes[0]


def test_failed_bootstrap_draws_are_counted(panel):
    fit = pn.fe("y ~ x1 + I(unit == 1):x2", panel, effects="unit", cov="bootstrap", draws=50)
    assert f"{50 - len(fit.bootstrap_params)} of 50 bootstrap draws" in fit.notes[0]


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(1900, 2025, 5),
        np.arange(1990.0, 2015.0),
        pd.date_range("2000-01-31", periods=25, freq="ME"),
        pd.date_range("2000-01-03", periods=25, freq="4W"),
        pd.date_range("2000-01-03", periods=25, freq="B"),
        pd.date_range("2000-03-20", periods=25, freq="D", tz="Europe/Paris"),
        pd.period_range("2000Q2", periods=25, freq="Q").astype(str),
        pd.period_range("2000-05", periods=25, freq="M").strftime("%Y%m").astype(int),
        pd.period_range("2000-05", periods=25, freq="M").strftime("%b %Y"),
        pd.period_range("2000Q2", periods=25, freq="Q").strftime("%Y:%q"),
        pd.date_range("2000-01-31", periods=25, freq="ME").strftime("%m/%d/%Y"),
        2000 + np.arange(25) / 4,
        (2000 + np.arange(25) / 12).round(3),
        pd.Categorical([str(number) for number in range(25)]),
    ],
    ids=lambda labels: str(labels[1]),
)
def test_any_regular_calendar_gives_the_same_fit(labels, holed):
    relabelled = holed.with_frame(holed.frame.assign(time=labels[holed.frame.time.to_numpy()]))
    np.testing.assert_allclose(
        pn.fe("y ~ L(y)", relabelled).tidy(), pn.fe("y ~ L(y)", holed).tidy()
    )


def test_a_huge_level_is_not_mistaken_for_a_lagged_outcome(panel):
    raised = panel.with_frame(panel.frame.eval("x1 = x1 + 1e8"))
    assert pn.iv2("y ~ x1 + x2", raised).sample.predetermined == (False, False)


def test_a_panel_does_not_share_memory_with_its_frame(panel):
    frame = panel.frame.copy()
    own = pn.Panel(frame, "unit", "time")
    frame["y"].array[:] = 0.0
    assert own.frame["y"].equals(panel.frame["y"])

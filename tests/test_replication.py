"""The papers' tables: their estimators, the committed run, and the stress test."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import panelnb as pn
from panelnb.data.datasets import shipped_file
from panelnb.simulation import paper_columns as columns
from panelnb.simulation.calibration import calibrate
from panelnb.simulation.factor_panels import factor_panel, with_holes
from panelnb.simulation.paper_tables import KEYS, published_figures, run_figures

QMLE = {"factors": 3, "effects": "unit", "constant_in_factors": False, "cov": "robust"}
LAGS = {"extra_averages": ["g"], "average_lags": {"x": 2, "g": 2}}
# A column, the public call that it stands for, and the early periods that this call uses.
CASES = [
    ("norkute", "IV2a", partial(pn.iv2, instrument_lags=1, factors_x=2), 1),
    ("norkute", "IV2b", partial(pn.iv2, factors_x=2), 2),
    ("norkute", "IVMGb", partial(pn.ivmg, max_factors=3), 2),
    ("norkute", "QMLE", partial(pn.ife, correction="moon-weidner", start="ols", **QMLE), 1),
    ("norkute", "CCEMG", partial(pn.ccemg, average_lags={"y": 3}), 3),
    ("norkute", "BCCCEMG_xlags", partial(pn.ccemg, average_lags=3, correction="jackknife"), 3),
    ("de_vos", "CCEP", pn.ccep, 1),
    ("de_vos", "CCEPbc_pT+g", partial(pn.ccep, correction="analytic", **LAGS), 1),
    ("de_vos", "CCEPjk+g", partial(pn.ccep, correction="jackknife", extra_averages="g"), 1),
    ("de_vos", "CCEPbcr", partial(pn.ccep, correction="one-factor"), 1),
    (
        "de_vos",
        "FLSbc",
        partial(pn.ife, factors=2, effects="none", correction="moon-weidner", bandwidth=4),
        1,
    ),
    ("cui", "PC", partial(pn.ife, factors=2, start="ols"), 0),
    ("cui", "PCbc", partial(pn.ife, factors=2, start="ols", correction="bai"), 0),
    ("peng", "IPC", partial(pn.ipc, start="ols", group_rule="reset"), 0),
]


@pytest.mark.parametrize(("paper", "name", "public", "early"), CASES)
def test_a_column_is_its_public_call(paper, name, public, early):
    draw = getattr(pn.designs, paper)(
        60, 20 if paper == "de_vos" else 50, **{"early": 5} if early else {}
    )
    column = getattr(columns, f"{paper}_column")(
        name, *{"de_vos": [0], "peng": ["reset"]}.get(paper, []), draw
    )
    used = draw.panel.with_frame(draw.panel.frame.query("time > @draw.early - @early"))
    fit = public(draw.formula, used)
    assert column.params == pytest.approx(dict(fit.params), abs=1e-7)
    if name.startswith("BCCCEMG"):
        fit = public(fit.sample.formula, used, correction=None)
    assert not column.std_errors or column.std_errors == pytest.approx(
        dict(fit.std_errors), rel=1e-6
    )


@pytest.mark.parametrize("factors", [0, 2])
def test_the_lm_column_is_crc_test(factors):
    verdicts = set()
    for seed in range(20):
        draw = pn.designs.cui(100, 25, design="C", factors=factors, seed=seed)
        estimator = partial(pn.ife, factors=2, correction="bai", start="ols") if factors else pn.fe
        rejects = pn.crc_test(estimator(draw.formula, draw.panel)).pval < 0.05
        assert columns.cui_column("LM2", draw).measures["rejection"] == rejects
        verdicts.add(rejects)
    assert verdicts == {False, True}


@pytest.fixture(scope="module")
def committed():
    return pd.read_csv(
        shipped_file("guide/replication.csv"), dtype={"table": str}, keep_default_na=False
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "table", "N", "T", "estimators"),
    [
        ("norkute", 1, 25, 25, "IV2b"),
        ("de_vos", 1, 25, 20, "CCEPbc"),
        ("cui", 1, 50, 25, "FE"),
        ("peng", 2, 40, 40, "IPC"),
    ],
)
def test_a_rerun_gives_the_committed_figures(paper, table, N, T, estimators, committed):
    block = "b" if paper == "cui" else None
    rerun = pn.replicate_table(
        paper, table, block=block, n_units=N, n_periods=T, estimators=estimators
    )
    both = rerun.merge(committed, on=KEYS, suffixes=("", "_committed"))
    assert len(both) == len(rerun)
    # Another processor's rounding may flip a few close decisions.
    assert ((both.ours - both.ours_committed).abs() <= 0.3 * both.error).all()


@pytest.mark.slow
def test_every_block_and_column_of_every_table_runs():
    figures = published_figures()
    assert not figures.duplicated(KEYS).any()
    by_size = figures.assign(
        cost=figures.N * (figures["T"] + 100 * (figures["T"] < 20))
    ).sort_values("cost", kind="stable")
    cheapest = by_size.drop_duplicates(
        ["paper", "table", "block", "estimator", "term", "statistic"]
    )
    done = run_figures(cheapest, 2, bootstrap_up_to=0)
    # With 25 periods, a half has too few left to identify this column's coefficients.
    assert set(done.estimator[done.fits == 0]) == {"BCCCEMG_xlags"}
    done = done[done.fits > 0]
    assert (done.ours.isna() == ((done.paper == "de_vos") & (done.statistic == "size"))).all()


@pytest.mark.slow
def test_the_printed_design_of_norkute_et_al_does_not_give_their_table():
    cell = {"n_units": 50, "n_periods": 25, "estimators": "IVMGb", "replications": 100}
    z = [
        pn.replicate_table("norkute", 1, as_printed=flag, **cell)
        .query("term == 'beta1' and statistic == 'rmse'")
        .z.item()
        for flag in (False, True)
    ]
    assert abs(z[0]) < 3 and z[1] < -5


@pytest.mark.slow
def test_the_stress_test_recovers_the_ranking_of_norkute_et_als_table_4():
    # With different slopes, pooling biases the persistence upwards, and IVMG has the least RMSE.
    draw = pn.designs.norkute(100, 100, heterogeneous=True, loading_correlation=0.5)
    qmle = partial(pn.ife, correction="moon-weidner", start="ols", **QMLE)
    candidates = {"IV2b": "iv2", "QMLE": qmle, "IVMGb": "ivmg"}
    ranking = pn.stress_test(
        pn.ivmg(draw.formula, draw.panel), candidates, replications=60
    ).ranking()
    table = published_figures().query(
        "paper == 'norkute' and table == '4' and N == 100 and T == 100 and term == 'rho' and "
        "statistic == 'rmse'"
    )
    assert list(ranking.index) == [
        name for name in table.sort_values("published").estimator if name in candidates
    ]


@pytest.mark.parametrize(
    "estimator", [pn.fe, pn.mg, pn.iv2, pn.ivmg, pn.ccep, pn.ccemg, partial(pn.ife, factors=2)]
)
@pytest.mark.parametrize("holes", [False, True])
def test_a_calibrated_panel_has_the_fits_own_sample(estimator, holes):
    panel = factor_panel(40, 30, rho=0.4)
    fit = estimator("y ~ L(y) + L(x1, [0, 1]) + x2", with_holes(panel) if holes else panel)
    draw = calibrate(fit)(seed=1)
    again = estimator(draw.formula, draw.panel)
    assert np.array_equal(again.sample.mask, fit.sample.mask)
    assert list(draw.truth.values()) == pytest.approx(list(fit.params))


def test_a_calibrated_panel_keeps_persistence_scales_and_dummies():
    panel = factor_panel(100, 80)
    frame = panel.frame.eval("y = y * (1 + (unit > 50))").eval("d = 1.0 * (z > 0)")
    design = calibrate(pn.ife("y ~ x1 + x2 + d", panel.with_frame(frame), factors=2))
    assert design.persistence[1:3, 0] == pytest.approx([0.5, 0.5], abs=0.06)
    assert design.scales[0, 50:].mean() > 1.5 * design.scales[0, :50].mean()
    assert np.allclose(design().panel.frame.x3, frame.d)


def test_the_stress_test_states_its_limit_and_refuses_what_it_cannot_simulate(panel):
    fit = pn.iv2("y ~ x1 + x2", panel, instruments=["z", "x2"], factors_u=2)
    test = pn.stress_test(fit, replications=3)
    assert all(
        phrase in " ".join(test.notes)
        for phrase in ("taken as the truth", "exogenous", "without its instruments")
    )
    assert list(test.scores.term.unique()) == ["x1", "x2"] and test.plot().axes
    with pytest.raises(pn.PanelError, match="plain lags"):
        pn.stress_test(pn.fe("D(y) ~ L(y) + x1", panel))
    with pytest.raises(pn.PanelError, match="not stable"):
        pn.stress_test(
            pn.fe("w ~ L(w) + x1", panel.with_frame(panel.frame.eval("w = unit * 1.3 ** time + y")))
        )


@pytest.mark.slow
def test_the_printed_design_and_rule_of_peng_et_al_do_not_give_their_table():
    cell = {"n_units": 40, "n_periods": 80, "estimators": "IPC", "replications": 150}
    z = [
        pn.replicate_table("peng", 2, as_printed=flag, **cell).query("statistic == 'rmse'").z.item()
        for flag in (False, True)
    ]
    assert abs(z[0]) < 3 < z[1]

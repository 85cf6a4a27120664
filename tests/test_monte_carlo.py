"""The Monte Carlo runner: its numbers, its workers and its store."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import panelnb as pn
from panelnb.simulation.factor_panels import factor_panel, with_holes

SMALL = {"n_units": 20, "n_periods": [10, 12], "replications": 45}
run = partial(pn.monte_carlo, "de_vos", ["ccep", "ccepbc"], **SMALL)


@pytest.fixture(scope="module")
def serial():
    return run()


def assert_same(first, second):
    for name in ("estimates", "scores", "rates"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def test_the_scores_are_those_of_the_estimates(serial):
    rows = serial.estimates.query("n_periods == 12 and estimator == 'CCEP' and term == 'x'")
    row = serial.scores.query("n_periods == 12 and estimator == 'CCEP' and term == 'x'").iloc[0]
    error = rows.estimate - 0.2
    t, false_t = error / rows.std_error, (error - 0.1) / rows.std_error
    assert rows.estimate.nunique() == row.fits == 45
    assert list(row[["bias", "median_bias", "rmse", "size", "power"]]) == pytest.approx(
        [
            error.mean(),
            error.median(),
            np.sqrt(np.mean(error**2)),
            np.mean(abs(t) > 1.959964),
            1 - false_t.between(*t.quantile([0.025, 0.975])).mean(),
        ]
    )


@pytest.mark.slow
def test_two_workers_give_the_same_numbers(serial):
    assert_same(run(workers=2), serial)


def test_a_cell_does_not_depend_on_the_others_but_on_the_seed(serial):
    own = serial.estimates.query("n_periods == 12").estimate.to_numpy()
    assert np.array_equal(run(n_periods=12).estimates.estimate, own)
    assert not np.isin(run(n_periods=12, seed=1, replications=3).estimates.estimate, own).any()


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_worker_has_one_blas_thread(workers):
    def threads(draw):
        return pn.Estimates(
            draw.truth, measures={"threads": max(p["num_threads"] for p in threadpool_info())}
        )

    with threadpool_limits(2), joblib.parallel_config("loky", inner_max_num_threads=2):
        before = [pool["num_threads"] for pool in threadpool_info()]
        done = pn.monte_carlo("de_vos", {"t": threads}, workers=workers, **SMALL)
        assert (done.rates.rate == 1).all()
        assert [pool["num_threads"] for pool in threadpool_info()] == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_numbers(serial, tmp_path):
    distributed = pytest.importorskip("distributed")

    def dying(formula, panel):
        # The first worker to reach the second cell dies in the middle of its batch.
        if len(panel.periods) == 13:
            try:
                (tmp_path / "died").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return pn.ccep(formula, panel)

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        done = pn.monte_carlo("de_vos", {"CCEP": dying, "CCEPbc": "ccepbc"}, **SMALL)
    assert (tmp_path / "died").exists()
    assert_same(done, serial)


STALLING = """
import os, sys, time
import panelnb as pn

def stalling(formula, panel):
    while len(panel.periods) == 13 and sys.argv[1:]:
        time.sleep(1)
    print(len(panel.periods), file=sys.stderr)
    return pn.ccep(formula, panel)

done = pn.monte_carlo("de_vos", {"CCEP": stalling}, store="cells", progress=False, **%r)
print(done.estimates.estimate.tolist())
"""


@pytest.mark.slow
def test_a_killed_run_resumes(serial, tmp_path):
    command = [sys.executable, "-c", STALLING % SMALL]
    with subprocess.Popen([*command, "stall"], cwd=tmp_path, stderr=subprocess.DEVNULL) as first:
        while not list(tmp_path.glob("cells/cell-*")) and first.poll() is None:
            time.sleep(0.1)
        first.kill()
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    # One replication of the saved cell is checked, and the other cell is run.
    assert again.stderr.split() == ["11"] + ["13"] * 45
    assert (
        json.loads(again.stdout) == serial.estimates.query("estimator == 'CCEP'").estimate.tolist()
    )


def test_a_store_refuses_other_settings(tmp_path):
    def stored(estimator="fe", **changes):
        options = {"n_units": 20, "n_periods": 10, "replications": 3} | changes
        return pn.monte_carlo("cui", {"A": estimator}, store=tmp_path / "cells", **options)

    def with_effects(effects):
        return lambda formula, panel: pn.fe(formula, panel, effects=effects)

    first = stored(with_effects("unit"))
    assert_same(stored(with_effects("unit")), first)
    assert len(stored(with_effects("unit"), n_periods=[10, 11]).scores) == 4
    for name, changes in [
        ("seed", {"seed": 1}),
        ("replications", {"replications": 4}),
        ("formula", {"formula": "y ~ x2 + x1"}),
    ]:
        with pytest.raises(pn.PanelError, match=f"{name} changed"):
            stored(with_effects("unit"), **changes)
    with pytest.raises(pn.PanelError, match="estimators changed"):
        stored("fe")
    with pytest.raises(pn.PanelError, match="does not repeat"):
        stored(with_effects("time"))
    for content, phrase in [("{", "damaged"), ('{"format": 3}', "Upgrade")]:
        for cell in (tmp_path / "cells").glob("cell-*"):
            cell.write_text(content)
        with pytest.raises(pn.PanelError, match=phrase):
            stored(with_effects("unit"))


def test_a_store_of_format_1_still_opens(tmp_path):
    kept = Path(shutil.copytree(Path(__file__).with_name("store_format_1"), tmp_path / "cells"))
    (cell,) = kept.glob("cell-*")
    content = json.loads(cell.read_text())
    content["estimates"][0][4] = 99.0  # a rerun would not give this
    cell.write_text(json.dumps(content))
    with pytest.warns(UserWarning, match="shown as it was saved"):
        done = pn.monte_carlo("cui", ["fe"], n_units=20, n_periods=10, replications=2, store=kept)
    assert done.estimates.estimate.tolist() == [row[4] for row in content["estimates"]]


def test_failures_are_counted_and_mistakes_are_not():
    def fussy(panel):
        if panel.frame.y.iloc[0] > 0:
            raise pn.PanelError("Too high.")
        return pn.fe("y ~ x1", panel)

    design = partial(factor_panel, 20, 8)
    done = pn.monte_carlo(design, {"Fussy": fussy}, truth={"x1": 1}, replications=30)
    assert 0 < len(done.failures) == done.scores.failed.item() == 30 - done.scores.fits.item()
    assert "Too high." in done.to_text()
    with pytest.raises(ZeroDivisionError):
        pn.monte_carlo(design, {"Broken": lambda panel: 1 / 0}, truth={"x1": 1})


@pytest.mark.slow
def test_selection_rates_and_plots():
    done = pn.monte_carlo("norkute", "iv2", n_units=[30, 100], n_periods=50, replications=10)
    assert set(done.rates.measure) == {
        "right count in instruments",
        "right count in residuals",
        "J rejects",
    }
    assert len(done.plot("x1").axes) == 3 and done.plot_boxes().axes


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"design": "bai"}, "design must be"),
        ({"n_period": 9}, "n_period"),
        ({"rho": 1.2}, "rho must lie"),
        ({"replications": 1}, "replications"),
        ({"truth": {"z": 1}}, "names z"),
        ({"estimators": {"A": lambda panel: 3}}, "must return a fit"),
        ({"estimators": "ivmg", "n_periods": 4}, "Every fit failed"),
        ({"design": factor_panel}, "no truth"),
        ({"design": factor_panel, "truth": {"x1": 1}}, "formula="),
    ],
)
def test_bad_input(options, phrase):
    usual = {
        "design": "de_vos",
        "estimators": "fe",
        "n_units": 20,
        "n_periods": 10,
        "replications": 2,
    }
    with pytest.raises(pn.PanelError, match=phrase):
        pn.monte_carlo(**usual | options)


def test_settings_keep_their_own_columns_and_failed_cells_their_rows():
    done = pn.monte_carlo(
        "cui", ["fe", "ccemg"], design="C", power=[1, 2], n_units=20, n_periods=5, replications=3
    )
    rows = done.scores.query("term == 'x1'")[["power_setting", "estimator", "failed"]]
    assert rows.to_numpy().tolist() == [
        [1, "FE", 0],
        [2, "FE", 0],
        [1, "CCEMG", 3],
        [2, "CCEMG", 3],
    ]


def test_a_store_sees_a_change_in_a_users_class(tmp_path):
    class Settings:
        spread = 0.1

    def design(seed):
        return pn.designs.cui(20, 10, design="B", spread=Settings.spread, seed=seed)

    pn.monte_carlo(design, "fe", replications=2, store=tmp_path)
    Settings.spread = 0.5
    with pytest.raises(pn.PanelError, match="does not repeat"):
        pn.monte_carlo(design, "fe", replications=2, store=tmp_path)


def test_a_store_sees_a_change_in_a_method_that_is_reached_through_self(tmp_path):
    @dataclass
    class Scaled:
        term: str = "x1"

        def fit(self, formula, panel):
            return pn.Estimates(self.scale * pn.fe(formula, panel).params)

        @property
        def scale(self):
            return 1

    run = partial(pn.monte_carlo, "cui", n_units=20, n_periods=10, replications=2)
    ways = {"class": lambda formula, panel: Scaled().fit(formula, panel), "object": Scaled().fit}
    for _ in range(2):
        for way, estimator in ways.items():
            run({"Mine": estimator}, store=tmp_path / way)
    Scaled.scale = property(lambda self: 2)
    for way, estimator in ways.items():
        with pytest.raises(pn.PanelError, match="does not repeat"):
            run({"Mine": estimator}, store=tmp_path / way)


def test_a_run_that_saved_nothing_does_not_lock_its_store(tmp_path):
    run = partial(pn.monte_carlo, "cui", n_units=20, n_periods=10, replications=2, store=tmp_path)
    with pytest.raises(pn.PanelError, match="must return a fit"):
        run({"Mine": lambda panel: {}})
    assert run(["FE"]).scores.fits.eq(2).all()


def test_a_design_that_ignores_its_seed_is_named():
    done = pn.monte_carlo(lambda seed: pn.designs.cui(20, 10), "fe", replications=3)
    assert "use its seed" in " ".join(done.notes)


def test_a_truth_or_estimates_without_names_are_refused():
    with pytest.raises(pn.PanelError, match="truth must name"):
        pn.monte_carlo("cui", "fe", n_units=20, n_periods=10, truth=[1, 3])
    with pytest.raises(pn.PanelError, match="params must give each number a name"):
        pn.Estimates([1.0])


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ L(y) + x1 + x2"])
@pytest.mark.parametrize("holes", ["none", "rows", "values", "in the second cell"])
def test_the_default_estimators_all_accept_the_panels(formula, holes):
    def design(cell, seed):
        panel = factor_panel(30, 25, seed=seed)
        if holes == "rows" or (holes == "in the second cell" and cell == 2):
            return with_holes(panel, seed)
        if holes == "values":
            return panel.with_frame(panel.frame.assign(x2=panel.frame.x2.drop(index=40)))
        return panel

    cells = [1, 2] if holes == "in the second cell" else 1
    done = pn.monte_carlo(design, formula=formula, truth={"x1": 1}, replications=2, cell=cells)
    assert done.failures.empty
    assert ("IFEbc" if holes == "none" else "IFE") in set(done.scores.estimator)

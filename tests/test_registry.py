"""An estimator is declared once, and nothing depends on the words that a fit shows."""

import pickle
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from released import calls

import panelnb as pn
from panelnb.apps import report_evidence, report_findings
from panelnb.apps.templates import default_parameters
from panelnb.base.wording import Note
from panelnb.data.sample import Model
from panelnb.estimators import registry
from panelnb.estimators.fixed_effects import least_squares
from panelnb.fitting.assembly import assemble
from panelnb.fitting.declaration import Allows, estimator
from panelnb.fitting.findings import Findings
from panelnb.fitting.grids import prepare_regression
from panelnb.fitting.inference import Covariance, Estimate, Inference
from panelnb.fitting.options import Effects

STATIC = "y ~ x1 + x2"


@estimator(label="TOY", title="Shrunken slopes", allows=Allows(slopes="never"), suits=["static"])
def toy(
    formula,
    panel,
    *,
    effects: Effects = "twoway",
    correction: Literal["halve"] | None = None,
    cov: Literal["identity", "bootstrap"] = "identity",
):
    """Fixed effects, halved on request."""
    grids, _ = prepare_regression(Model(formula, panel, effects))

    def estimate(part):
        beta, residuals, _ = least_squares(part.data[0], part.data[1:])
        return Estimate(beta / 2 if correction else beta, residuals)

    fit = estimate(grids)
    identity = Covariance(np.eye(len(fit.params)), "the identity")
    covariance = Inference(cov).covariance(fit, estimate, grids, lambda: identity)
    return assemble(grids, fit.params, covariance, Findings.of_fit("TOY", "Toy", fit.kernel))


@pytest.fixture
def registered():
    registry.register(toy)
    yield
    del registry.ESTIMATORS["toy"], registry.VARIANTS["toy"]


def test_the_explorer_offers_a_new_estimator(registered, panel):
    explorer = pn.explore(panel, STATIC)
    explorer.controls["estimator"].value = "toy"
    explorer.controls["correction"].value = "halve"
    np.testing.assert_allclose(explorer.fit.params, pn.fe(STATIC, panel).params / 2)
    assert explorer.controls["estimator"].label == "TOY: Shrunken slopes"


def test_the_report_runs_and_describes_a_new_estimator(registered, panel, tmp_path):
    panel.frame.to_csv(tmp_path / "data.csv", index=False)
    given = {"file": tmp_path / "data.csv", "unit": "unit", "time": "time", "formula": STATIC}
    report = report_findings.fit_report(default_parameters("own_data") | given)
    rows = report_evidence.estimators_table(report).blocks[0]
    assert rows[-1] == ["TOY: Shrunken slopes", "no", "never", "no"]


def test_the_specification_curve_fits_a_new_estimator(registered, panel):
    table = pn.specification_curve(STATIC, panel, factors=1, instrument_lags=0).table
    estimates = table[table.estimator == "TOY"].estimate
    np.testing.assert_allclose(estimates, pn.fe(STATIC, panel).params)


def test_a_new_estimator_gets_checks_a_docstring_and_the_bootstrap(registered, panel):
    with pytest.raises(pn.PanelError, match="correction must be None or 'halve'"):
        toy(STATIC, panel, correction="double")
    assert "The additive effects to remove" in toy.__doc__
    fit = toy(STATIC, panel, cov="bootstrap")
    np.testing.assert_allclose(fit.cov, pn.fe(STATIC, panel, cov="bootstrap").cov)
    assert registry.as_fitted(fit) == (toy, {"cov": "bootstrap"})


def test_the_fit_of_an_unregistered_estimator_says_how_to_register_it(panel):
    with pytest.raises(pn.PanelError, match="register"):
        pn.stress_test(toy(STATIC, panel))


@pytest.mark.parametrize("name", registry.ESTIMATORS)
def test_no_statistic_depends_on_what_a_fit_shows(name, panel):
    fit = registry.ESTIMATORS[name](STATIC, panel)
    tests = [pn.cd_test, pn.slope_test, *([pn.crc_test] if name in ("fe", "ife") else [])]
    before = [test(fit).stat for test in tests]
    fit.facts = {}
    fit.diagnostics = {}
    fit.estimator = fit.title = "Renamed"
    fit.options["new_option"] = 1
    assert [test(fit).stat for test in tests] == before
    assert registry.as_fitted(fit) == (registry.ESTIMATORS[name], {})


@pytest.mark.parametrize("label", calls.PICKLED)
def test_a_released_pickle_gets_the_fields_of_a_fresh_fit(label):
    with zipfile.ZipFile(Path(__file__).with_name("released") / "pickles.zip") as stored:
        old = pickle.loads(stored.read(f"{label}.pickle"))
    name, formula, options = calls.PICKLED[label]
    fresh = getattr(pn, name)(formula, calls.small_panel(), **options)
    assert (old.method, old.removed) == (fresh.method, fresh.removed)
    assert registry.as_fitted(old) == registry.as_fitted(fresh)
    assert all(isinstance(note, Note) for note in old.notes)


@pytest.mark.parametrize("dtype", ["str", "string[pyarrow]", "category"])
def test_a_pickle_opens_without_pyarrow(dtype, panel, tmp_path):
    frame = panel.frame.assign(unit=("u" + panel.frame.unit.astype(str)).astype(dtype))
    labelled = pn.Panel(frame, "unit", "time")
    fits = [function(STATIC, labelled) for function in registry.ESTIMATORS.values()]
    residuals = fits[1].resids
    (tmp_path / "fits.pickle").write_bytes(pickle.dumps(fits))
    program = (
        "import pickle, sys; sys.modules['pyarrow'] = None; "
        "print(*pickle.load(open(sys.argv[1], 'rb')), sep='\\n')"
    )
    command = [sys.executable, "-X", "utf8", "-c", program, tmp_path / "fits.pickle"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.stdout == "".join(f"{fit}\n" for fit in fits), done.stderr
    opened = pickle.loads(pickle.dumps(fits[1]))
    pd.testing.assert_series_equal(opened.resids, residuals, check_index_type=False)

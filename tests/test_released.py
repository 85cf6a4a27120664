"""What commit 4356084 gave, stored and let programs import."""

import importlib
import inspect
import json
import pickle
import subprocess
import sys
import zipfile
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import calls

import panelnb as pn

FROZEN = Path(__file__).with_name("released")
RESULTS = json.loads((FROZEN / "results.json").read_text())
NAMES = json.loads((FROZEN / "names.json").read_text())
RUNNER = Path(__file__).parents[1] / "nbs/_tools/run_notebooks.py"
CORRECTED = {}


@pytest.fixture(scope="module")
def panels():
    return calls.panels()


def assert_figures(found, frozen, tolerance):
    assert found.keys() == frozen.keys()
    for name, values in frozen.items():
        floor = tolerance * np.abs(values).max()
        np.testing.assert_allclose(found[name], values, tolerance, floor, err_msg=name)


@pytest.mark.parametrize("call", [call for call in RESULTS if call not in CORRECTED])
def test_results_are_unchanged(call, panels):
    name, formula, panel, options = calls.calls()[call]
    fit = getattr(pn, name)(formula, panels[panel], **options)
    # EM stops at a tolerance, so its last digits depend on the machine.
    tolerance = 1e-6 if fit.sample.mask.all() or fit.factors is None else 1e-3
    assert_figures(calls.figures(fit), RESULTS[call], tolerance)


def assert_takes(function, released):
    """Every call that the released arguments allowed still binds to the same arguments."""
    positional, _, keywords = f", {released}".partition(", *")
    positional = [word for word in positional.split(", ") if word]
    keywords = [word for word in keywords.split(", ")[1:] if not word.startswith("*")]
    signature = inspect.signature(function)
    if list(signature.parameters) == ["args", "kwargs"]:
        return
    names = [word.rstrip("=") for word in positional]
    assert list(signature.parameters)[: len(names)] == names
    signature.bind(*names, **{word.rstrip("="): 0 for word in keywords})
    needed = [word for word in positional if not word.endswith("=")]
    signature.bind(*needed, **{word: 0 for word in keywords if not word.endswith("=")})


@pytest.mark.parametrize("module", NAMES)
def test_names_still_import_and_take_their_calls(module):
    imported = importlib.import_module(module)
    for name, arguments in NAMES[module].items():
        thing = reduce(getattr, name.split("."), imported)
        assert name.split(".")[0] in imported.__all__
        if arguments is not None:
            assert_takes(thing, arguments)


@pytest.mark.parametrize("label", calls.PICKLED)
def test_a_pickled_result_opens_whole(label):
    with zipfile.ZipFile(FROZEN / "pickles.zip") as stored:
        fit = pickle.loads(stored.read(f"{label}.pickle"))
        assert fit.summary() == stored.read(f"{label}.txt").decode()
        assert_figures(calls.figures(fit), json.loads(stored.read(f"{label}.json")), 1e-6)
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    assert len(pn.stress_test(fit, replications=2, progress=False).scores)


def run_in_a_kernel(*notebooks):
    done = subprocess.run([sys.executable, RUNNER, "--save", *notebooks], capture_output=True)
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.slow
@pytest.mark.parametrize(
    "lesson",
    ["fixed_effects", "defactoring", "iv_mean_group", "cce", "interactive_inference", "common"],
)
def test_a_released_lesson_runs(lesson, tmp_path):
    with zipfile.ZipFile(FROZEN / "lessons.zip") as stored:
        run_in_a_kernel(stored.extract(f"estimators/{lesson}.ipynb", tmp_path))


@pytest.mark.slow
def test_a_released_report_runs_again_and_can_be_replaced(tmp_path):
    with zipfile.ZipFile(FROZEN / "report.zip") as stored:
        stored.extractall(tmp_path)
    table = tmp_path / "report_tables/estimates.csv"
    before = pd.read_csv(table).set_index(["fit", "term"])
    run_in_a_kernel(tmp_path / "report.ipynb")
    assert f"{before.estimate['IV2'].iloc[0]:.3f}" in (tmp_path / "report.ipynb").read_text("utf-8")

    pn.report(output=tmp_path / "report.html", sensitivity=False)
    after = pd.read_csv(table).set_index(["fit", "term"])
    np.testing.assert_allclose(after.estimate[before.index], before.estimate, rtol=1e-6)

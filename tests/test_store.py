"""A store gives back only what the present code would compute, and opens whenever it would."""

import importlib
import json
import os
import re
import subprocess
import sys
import warnings
import zipfile
from functools import partial
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from released import stores
from released.stores import heavy, normal, own_design, own_estimator
from scipy import stats

import panelnb as pn

FROZEN = Path(__file__).with_name("released") / "stores.zip"
RUNNER = Path(__file__).parents[1] / "nbs/_tools/run_notebooks.py"
REPLICATIONS = 4

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def files(folder):
    """Each file with its content and its time, to show that nothing was written."""
    found = [path for path in folder.rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in found}


def simulate(store, design=own_design, estimators="fe", **settings):
    settings = {"replications": REPLICATIONS} | settings
    return pn.monte_carlo(design, estimators, store=store, **settings).estimates


def scaled(scale):
    """Designs that have one name and differ in what they do."""

    def design(seed, shock=normal, **ignored):
        return own_design(seed, lambda rng, shape: scale * shock(rng, shape))

    return design


def change(path, **entries):
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))


# Ways of writing a design

PROGRAM = """
import functools
import numpy as np
import panelnb as pn
{helper}

def design(seed):
    {inside}
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 6))
    return pn.Draw({{"y": x + noise(rng.random(x.shape)), "x": x}}, "y ~ x", {{"x": 1.0}})
"""
HELPERS = {
    "plain": "def noise(u): return SCALE * u",
    "cache": "@functools.cache\ndef scale(): return SCALE\ndef noise(u): return scale() * u",
    "wraps": "@functools.wraps(np.square)\ndef noise(u): return SCALE * np.square(u)",
    "under wraps": (
        "def logged(f): return functools.wraps(f)(lambda u: f(u))\n"
        "@logged\ndef noise(u): return SCALE * u"
    ),
    "scipy": "from scipy.stats import norm\ndef noise(u): return SCALE * norm.ppf(u)",
    "vectorize": "noise = np.vectorize(lambda u: SCALE * u)",
}
RUN = f"\nrun = pn.monte_carlo(design, 'fe', replications={REPLICATIONS}, store=STORE)\n"


def program(kind, scale=1):
    return PROGRAM.format(helper=HELPERS[kind].replace("SCALE", str(scale)), inside="")


def design_in(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["design"]


@pytest.mark.parametrize("kind", HELPERS)
def test_an_edit_is_refused_and_the_same_code_resumes(kind, tmp_path):
    first = simulate(tmp_path, design_in(program(kind)))
    saved = files(tmp_path)
    with pytest.raises(pn.PanelError, match=r"does not repeat.*Restore them"):
        simulate(tmp_path, design_in(program(kind, scale=1.01)))
    stats.norm.rvs()  # this moves the global generator that a SciPy distribution holds
    rewritten = re.sub(r"\brng\b", "generator", program(kind))
    pd.testing.assert_frame_equal(simulate(tmp_path, design_in(rewritten)), first)
    assert files(tmp_path) == saved


def test_an_edit_to_a_module_that_the_design_imports_is_refused(tmp_path, monkeypatch):
    design = design_in(PROGRAM.format(helper="", inside="from my_noise import noise"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run_with(scale):
        (tmp_path / "my_noise.py").write_text(f"def noise(u): return {scale} * u")
        importlib.invalidate_caches()
        try:
            return simulate(tmp_path / "cells", design)
        finally:
            del sys.modules["my_noise"]

    first = run_with(1)
    with pytest.raises(pn.PanelError, match="does not repeat"):
        run_with(2)
    pd.testing.assert_frame_equal(run_with(1), first)


def test_an_edit_to_standard_errors_measures_or_failures_is_refused(tmp_path):
    def estimator(error=0.1, measure=1.0, fails=False):
        def mine(panel):
            if fails:
                raise pn.PanelError("Refused.")
            return pn.Estimates({"x": panel.frame.y.mean()}, {"x": error}, {"m": measure})

        return {"FE": "fe", "Mine": mine}

    simulate(tmp_path / "fits", estimators=estimator())
    for edit, phrase in [
        ({"error": 0.11}, "standard error for 'x' was 0.1 and is now 0.11"),
        ({"measure": 2}, "measure for 'm' was 1 and is now 2"),
        ({"fails": True}, "is now absent"),
    ]:
        with pytest.raises(pn.PanelError, match=phrase):
            simulate(tmp_path / "fits", estimators=estimator(**edit))
    simulate(tmp_path / "fails", estimators=estimator(fails=True))
    with pytest.raises(pn.PanelError, match="was absent"):
        simulate(tmp_path / "fails", estimators=estimator())


def test_the_last_digits_of_another_machine_are_accepted(tmp_path):
    first = simulate(tmp_path, scaled(1))
    assert not simulate(None, scaled(1 + 1e-9)).equals(first)
    assert simulate(tmp_path, scaled(1 + 1e-9)).equals(first)


def test_numbers_that_never_repeat_do_not_lock_a_store(tmp_path):
    def timed(panel):
        return pn.Estimates({"x": 1.0}, measures={"clock": 1 / next(ticks)})

    def unseeded(panel):
        return pn.Estimates({"x": 1.0 + next(ticks)})

    ticks = iter(range(1, 100))
    first = simulate(tmp_path / "timed", estimators={"A": timed})
    assert simulate(tmp_path / "timed", estimators={"A": timed}).equals(first)
    first = simulate(tmp_path / "unseeded", estimators={"A": unseeded})
    with pytest.warns(UserWarning, match="results of A differ each time"):
        assert simulate(tmp_path / "unseeded", estimators={"A": unseeded}).equals(first)


def test_a_saved_cell_costs_one_replication(tmp_path):
    def counting(draw):
        fitted.append(draw.seed)
        return pn.fe(draw.formula, draw.panel)

    fitted = []
    simulate(tmp_path, estimators={"A": counting}, k=[1, 2])
    fitted.clear()
    grown = simulate(tmp_path, estimators={"A": counting}, k=[3, 2, 1])
    assert len(fitted) == 2 + REPLICATIONS
    assert grown.equals(simulate(None, estimators={"A": counting}, k=[3, 2, 1]))


def test_the_settings_hold_no_module_and_nothing_of_one_python(tmp_path):
    estimators = {"A": "fe", "B": partial(pn.ife, factors=1), "C": own_estimator}
    simulate(tmp_path, estimators=estimators)
    content = json.loads((tmp_path / "settings.json").read_text())
    assert content["format"] == 2
    assert content["settings"] == {
        "design": "own_design",
        "estimators": {
            "A": "panelnb.fe",
            "B": ["panelnb.ife", [], {"factors": 1}],
            "C": "own_estimator",
        },
        "formula": None,
        "truth": None,
        "seed": 0,
        "size": 0.05,
        "replications": REPLICATIONS,
    }


# Other processes


def run_script(source, store):
    script = store.with_name("script.py")
    script.write_text(f"STORE = {str(store)!r}\n{source}")
    subprocess.run([sys.executable, script], check=True)


@pytest.mark.slow
def test_a_notebook_takes_up_the_store_of_a_script(tmp_path):
    store = tmp_path / "cells"
    run_script(program("scipy") + RUN, store)
    saved = files(store)
    sources = [f"STORE = {str(store)!r}", program("scipy"), RUN, "print(len(run.estimates))"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    page = tmp_path / "resume.ipynb"
    nbformat.write(notebook, page)
    subprocess.run([sys.executable, RUNNER, "--save", page], check=True)
    outputs = [output for cell in nbformat.read(page, 4).cells for output in cell.outputs]
    assert [output.text for output in outputs] == [f"{REPLICATIONS}\n"]
    assert files(store) == saved


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_numpy_may_be_in_the_user_site(tmp_path):
    user_site = tmp_path / ".local/site-packages"
    user_site.mkdir(parents=True)
    for folder in Path(np.__file__).parents[1].glob("numpy*"):
        (user_site / folder.name).symlink_to(folder)
    # A virtual environment ignores the user site, so the script puts it on the path.
    first = f"import sys\nsys.path.insert(0, {str(user_site)!r})\n"
    check = "assert '.local' in np.__file__"
    store = tmp_path / "cells"
    run_script(first + program("plain") + RUN + check, store)
    saved = files(store)
    design = design_in(program("plain"))
    assert simulate(store, design).equals(simulate(None, design))
    assert files(store) == saved


READ_ONLY = """
import os, sys

def forbid_writing(event, args):
    writes = event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR)
    if (writes or event == "os.mkdir") and str(args[0]).startswith(STORE):
        raise PermissionError(13, "Permission denied")

sys.addaudithook(forbid_writing)
"""
EXTEND = f"""
assert len(run.estimates) == {REPLICATIONS}
first = design
def design(seed, k=0): return first(seed)
try:
    pn.monte_carlo(design, "fe", replications={REPLICATIONS}, store=STORE, k=1)
except pn.PanelError as error:
    assert "cannot be written" in str(error), error
else:
    sys.exit("A cell was added.")
"""


@pytest.mark.slow
def test_a_finished_store_opens_read_only(tmp_path):
    # Permissions would not bind root, who runs the tests in many containers.
    store = tmp_path / "cells"
    simulate(store, design_in(program("plain")))
    run_script(READ_ONLY + program("plain") + RUN + EXTEND, store)


# Two runs in one folder


def test_a_run_with_other_code_cannot_add_cells(tmp_path):
    simulate(tmp_path, scaled(1), k=(1, "a"))
    saved = files(tmp_path)
    with pytest.raises(pn.PanelError, match=r"does not repeat: with k=\(1, 'a'\)"):
        simulate(tmp_path, scaled(2), k=2)
    assert files(tmp_path) == saved
    assert simulate(tmp_path, scaled(1), k=2).equals(simulate(None, scaled(1), k=2))


def test_a_run_that_can_repeat_nothing_is_told_what_to_include(tmp_path):
    simulate(tmp_path, scaled(1), shock=normal)
    with pytest.raises(pn.PanelError, match="Include shock=normal in its grid"):
        simulate(tmp_path, scaled(2), shock=heavy)
    with pytest.raises(pn.PanelError, match="does not repeat"):
        simulate(tmp_path, scaled(2), shock=[normal, heavy])
    simulate(tmp_path, scaled(1), shock=[normal, heavy])
    simulate(tmp_path, scaled(1), shock=[heavy, partial(heavy, df=3)])
    assert len(list(tmp_path.glob("cell-*"))) == 3


@pytest.mark.parametrize("k", [1, 2], ids=["the same cell", "another cell"])
@pytest.mark.parametrize(
    ("other", "phrase"),
    [({"seed": 1}, "seed changed"), ({"design": scaled(2)}, "does not repeat")],
)
@pytest.mark.parametrize("links", [True, False])
def test_of_two_runs_that_save_at_once_only_the_first_is_kept(
    k, other, phrase, links, tmp_path, monkeypatch
):
    def overtaken(draft, path):
        # The other run begins and ends just before this one's settings get their name.
        monkeypatch.setattr(os, "link", link)
        simulate(tmp_path, **{"design": scaled(1), "k": k} | other)
        saved.update(files(tmp_path))
        del saved[draft]
        link(draft, path)

    def no_link(draft, path):
        raise PermissionError("This file system has no links.")

    saved = {}
    link = os.link if links else no_link
    monkeypatch.setattr(os, "link", overtaken)
    with pytest.raises(pn.PanelError, match=phrase):
        simulate(tmp_path, scaled(1), k=1)
    assert files(tmp_path) == saved and len(saved) == 2


def test_another_release_reads_a_store_but_does_not_add_to_it(tmp_path):
    first = simulate(tmp_path, k=1)
    change(tmp_path / "settings.json", release="0.0.1")
    assert simulate(tmp_path, k=1).equals(first)
    with pytest.raises(pn.PanelError, match=r"begun by panelnb 0\.0\.1"):
        simulate(tmp_path, k=[1, 2])


def test_the_stress_test_of_another_fit_is_refused(tmp_path, panel):
    stress = partial(pn.stress_test, estimators="fe", replications=2, store=tmp_path)
    fit = pn.ccep("y ~ x1 + x2", panel)
    assert stress(fit).estimates.equals(stress(fit).estimates)
    with pytest.raises(pn.PanelError, match="the truth for"):
        stress(pn.fe("y ~ x1 + x2", panel))


# Format 1


@pytest.fixture
def released(tmp_path):
    with zipfile.ZipFile(FROZEN) as stored:
        stored.extractall(tmp_path)
    return tmp_path


def assert_frozen(table, path, tolerance=1e-12):
    figures = table["ours" if "ours" in table else "estimate"]
    frozen = np.array(json.loads(path.read_text()), dtype=float)
    np.testing.assert_allclose(figures, frozen, atol=tolerance)


@pytest.mark.parametrize("name", stores.RUNS)
def test_a_released_store_opens_whole(name, released):
    saved = files(released)
    with warnings.catch_warnings():
        # An estimator may have been corrected since.
        warnings.filterwarnings("ignore", ".*saved by an earlier version")
        table = stores.RUNS[name](released / name)
    assert_frozen(table, released / f"{name}.json")
    assert files(released) == saved


@pytest.mark.parametrize("name", ["plain_settings", "partial", "own", "cui_table"])
def test_plain_settings_keep_the_released_draws(name, released):
    assert_frozen(stores.RUNS[name](None), released / f"{name}.json", tolerance=1e-6)


def test_a_released_store_from_another_python_opens(released):
    for path in (released / "function_setting").iterdir():
        other_bytecode, count = re.subn(r" [0-9a-f]{16}\b", " " + 16 * "0", path.read_text())
        assert count == 1
        path.write_text(other_bytecode)
    table = stores.RUNS["function_setting"](released / "function_setting")
    assert_frozen(table, released / "function_setting.json")


def test_a_released_store_can_be_finished(released):
    store = released / "plain_settings"
    next(store.glob("cell-*")).unlink()
    assert_frozen(stores.RUNS["plain_settings"](store), released / "plain_settings.json")
    assert len(list(store.glob("cell-*"))) == len(stores.PLAIN)
    assert_frozen(stores.RUNS["plain_settings"](store), released / "plain_settings.json")


def test_a_released_store_that_no_longer_repeats_is_shown_but_not_extended(released):
    def own_design(seed, anything):
        return scaled(2)(seed)

    run = partial(simulate, released / "plain_settings", own_design, replications=3)
    with pytest.warns(UserWarning, match="shown as it was saved"):
        assert_frozen(run(anything=stores.PLAIN), released / "plain_settings.json")
    with pytest.raises(pn.PanelError, match="does not repeat"):
        run(anything=[*stores.PLAIN, "new"])


@pytest.mark.parametrize("other", [partial(pn.ife, factors=1), partial(pn.ipc, factors=2), pn.ife])
def test_a_released_store_refuses_another_estimator(other, released):
    estimators = {"IFE": other, "FE": partial(pn.fe, "y ~ x1 + x2", effects="unit")}
    run = stores.simulate(partial(pn.designs.cui, 20), estimators, n_periods=[10, 12])
    with pytest.raises(pn.PanelError, match="estimators changed"):
        run(released / "partial")

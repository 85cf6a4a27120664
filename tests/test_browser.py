"""The explorer and a lesson's widget, driven in JupyterLab by a real browser.

Set PANELNB_SCREENSHOTS to a folder to keep pictures of the page.
"""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from urllib.parse import urlparse

import nbformat
import pytest

import panelnb as pn

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
pytestmark = pytest.mark.slow

BANKS = "CAR ~ L(CAR) + size + ROA + liquidity"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A JupyterLab server on loopback: its folder, address and token."""
    home = tmp_path_factory.mktemp("lab")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    environment = os.environ | {name: str(home / f".{name}") for name in folders}
    address, token = f"http://127.0.0.1:{port}", secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", f"--port={port}", f"--IdentityProvider.token={token}"]
    command += ["--LabApp.expose_app_in_browser=True", "--LabApp.news_url=None"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    command += ["--LabApp.extension_manager=readonly"]
    settings = home / ".JUPYTER_CONFIG_DIR/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    with open(home / ".log", "w") as log:
        server = subprocess.Popen(command, cwd=home, env=environment, stdout=log, stderr=log)
    try:
        for _ in range(240):
            try:
                urllib.request.urlopen(f"{address}/api").close()
                break
            except OSError:
                assert server.poll() is None, (home / ".log").read_text()
                time.sleep(0.5)
        yield home, address, token
    finally:
        server.terminate()
        server.wait(60)


@pytest.fixture
def run_notebook(lab, request):
    """A function that opens a notebook of given cells at laptop size, and runs it."""
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed.")
    home, address, token = lab
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.route(lambda url: urlparse(url).hostname != "127.0.0.1", lambda route: route.abort())
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)

        def run(*cells):
            notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
            notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
            nbformat.write(notebook, home / f"{request.node.name}.ipynb")
            page.goto(f"{address}/lab/tree/{request.node.name}.ipynb?reset&token={token}")
            page.get_by_text("| Idle").wait_for()
            for command in ("application:toggle-left-area", "notebook:run-all-cells"):
                page.evaluate("name => { window.jupyterapp.commands.execute(name) }", command)
            return page

        yield run
        browser.close()


def photograph(page, name, selector):
    if folder := os.environ.get("PANELNB_SCREENSHOTS"):
        page.wait_for_timeout(1000)
        page.locator(selector).screenshot(path=Path(folder, f"{name}.png"))


def expect_fit(page, fit):
    """The page shows this fit's estimates, errors and diagnostics, once."""
    table = page.locator(".panelnb-table")
    for number in [*fit.params, *fit.std_errors]:
        expect(table).to_contain_text(f"{number:.4f}")
    robust = [pn.cd_test(fit, kind="eigenvalue"), pn.slope_test(fit, cov="hac")]
    for test in filter(None, [fit.j_test, *robust]):
        expect(page.locator(".panelnb-diagnostics")).to_contain_text(str(test))
    expect(page.locator(".panelnb-explorer img")).to_have_count(1)
    expect(page.locator(".panelnb-busy, .panelnb-refusal, .panelnb-stale")).to_have_count(0)


def slide(page, name, key="ArrowRight"):
    page.locator(f".panelnb-{name} .noUi-handle").press(key)


def test_explorer(run_notebook, dataset):
    banks = dataset("bank_capital")
    load = "import panelnb as pn\nbanks = pn.datasets.load('bank_capital')"
    page = run_notebook(load, f"pn.explore(banks, {BANKS!r}, instrument_lags=1)")
    expect_fit(page, pn.iv2(BANKS, banks, instrument_lags=1))

    slide(page, "instrument_lags")
    expect_fit(page, pn.iv2(BANKS, banks, instrument_lags=2))

    def box(name):
        rows = page.locator(".panelnb-row", has=page.get_by_text(name, exact=True))
        return rows.locator("input[type=checkbox]")

    box("ROA").uncheck()
    box("ROE").check()
    options = {"instruments": ["size", "liquidity", "ROE"], "instrument_lags": 2}
    expect_fit(page, pn.iv2(BANKS, banks, **options))

    page.get_by_role("button", name="Pin this fit").click()
    pinned = pn.iv2(BANKS, banks, **options)
    for count in range(3):
        slide(page, "factors_u")
        expect_fit(page, fit := pn.iv2(BANKS, banks, factors_u=count, **options))
    for one in (pinned, fit):
        expect(page.locator(".panelnb-pinned")).to_contain_text(f"{one.params['L(CAR)']:.3f}")

    call = page.locator(".panelnb-call pre").inner_text()
    assert eval(call, {"pn": pn, "banks": banks}).tidy().equals(fit.tidy())
    page.set_viewport_size({"width": 1280, "height": 1400})
    photograph(page, "pinned", ".panelnb-explorer")

    # An impossible setting says why, and the controls still answer.
    page.get_by_role("button", name="Clear pins").click()
    slide(page, "instrument_lags", "ArrowLeft")
    expect_fit(page, pn.iv2(BANKS, banks, factors_u=2, **options | {"instrument_lags": 1}))
    slide(page, "instrument_lags", "ArrowLeft")
    expect(page.locator(".panelnb-refusal")).to_contain_text("too few instruments")
    photograph(page, "refused", ".panelnb-explorer")
    pooled = "CCEP: Pooled common correlated effects"
    page.locator(".panelnb-estimator select").select_option(label=pooled)
    page.locator(".panelnb-correction select").select_option(label="analytic")
    expect_fit(page, pn.ccep(BANKS, banks, correction="analytic"))

    page.locator(".panelnb-panel input[type=text]").fill("I(size**2)")
    page.keyboard.press("Enter")
    expect_fit(page, pn.ccep(f"{BANKS} + I(size**2)", banks, correction="analytic"))
    photograph(page, "cce", ".panelnb-explorer")

    page.get_by_role("button", name="Use the recommended settings").click()
    ticked = [*options["instruments"], "I(size**2)"]
    advised = pn.recommend(f"{BANKS} + I(size**2)", banks, instruments=ticked)
    expect_fit(page, advised)
    expect(page.locator(".panelnb-reasons")).to_contain_text(advised.reasons[-1])
    photograph(page, "recommended", ".panelnb-explorer")


def test_the_explorer_opens_without_a_formula(run_notebook):
    """Its picture is the manual's, nbs/guide/explorer.png."""
    load = "import panelnb as pn\ncigarettes = pn.datasets.load('cigarettes')"
    page = run_notebook(load, "pn.explore(cigarettes, factors_x=3, factors_u=3)")
    model = pn.datasets.describe("cigarettes").model
    expect_fit(page, pn.iv2(model, pn.datasets.load("cigarettes"), factors_x=3, factors_u=3))
    photograph(page, "explorer", ".panelnb-explorer")


def test_the_explorer_finishes_its_slow_tests_on_a_large_panel(run_notebook):
    draw = pn.designs.applied(500, 50, rho=0.6)
    load = "import panelnb as pn\ndraw = pn.designs.applied(500, 50, rho=0.6)"
    page = run_notebook(load, "pn.explore(draw.panel, draw.formula, instrument_lags=1)")
    expect_fit(page, pn.iv2(draw.formula, draw.panel, instrument_lags=1))
    slide(page, "instrument_lags")
    slide(page, "instrument_lags")
    expect_fit(page, pn.iv2(draw.formula, draw.panel, instrument_lags=3))
    photograph(page, "large", ".panelnb-explorer")


def test_a_slow_redraw_shows_that_it_is_busy(run_notebook, lab):
    page = run_notebook(
        "import pathlib, time\n"
        "from panelnb.apps.controls import live_figure, slider\n"
        "from panelnb.data.figures import new_figure\n"
        "def draw(n):\n"
        "    while n > 1 and not pathlib.Path('.go').exists():\n"
        "        time.sleep(0.1)\n"
        "    figure, (ax,) = new_figure()\n"
        "    ax.plot([0, n])\n"
        "    return figure\n"
        "live_figure(draw, n=slider('Height', 1, 1, 5).add_class('panelnb-n'))"
    )
    image = page.locator(".panelnb-live img")
    before = image.get_attribute("src")
    slide(page, "n")
    expect(page.locator(".panelnb-busy")).to_have_css("opacity", "1")
    photograph(page, "busy", ".panelnb-live")
    (lab[0] / ".go").touch()
    expect(image).not_to_have_attribute("src", before)
    expect(page.locator(".panelnb-busy")).to_have_count(0)
    expect(image).to_have_count(1)

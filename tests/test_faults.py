"""Interrupted and killed runs, full disks, small clusters, and the ways of Windows."""

import errno
import io
import os
import platform
import signal
import subprocess
import sys
import time
from pathlib import Path

import joblib
import nbformat
import psutil
import pytest

import panelnb as pn
from panelnb.apps import batch, templates
from panelnb.apps.cli import main
from panelnb.base.workers import run_jobs

# A background job inherits a shell's order to ignore Ctrl-C, so the command asks for it again.
PROGRAM = """
import signal, sys, panelnb.apps.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(panelnb.apps.cli.main())
"""
COMMAND = [sys.executable, "-c", PROGRAM]
LONG_RUN = ["replicate", "cui", "1", "-N", "50", "-T", "50", "-r", "100000"]
MODEL = ["--unit", "unit", "--time", "time", "--formula", "y ~ x1"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It sends signals.")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wait_until(condition, patience=240):
    end = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < end, "It never happened."
        time.sleep(0.1)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def long_run():
    """Start a command, and give it with its descendants once `busy` of them have loaded pandas."""
    started = []

    def start(*flags, busy):
        run = psutil.Popen([*COMMAND, *LONG_RUN, *flags], stderr=subprocess.PIPE, text=True)
        started.append(run)

        def working():
            assert run.poll() is None, run.stderr.read()
            count = 0
            for child in run.children(recursive=True):
                # Until it starts its own program, a child is a copy of its parent.
                if is_alive(child) and child.cmdline() != child.parent().cmdline():
                    count += any("pandas" in part.path for part in child.memory_maps())
            return count >= busy

        wait_until(working)
        started.extend(run.children(recursive=True))
        return run, started[1:]

    yield start
    for process in filter(is_alive, started):
        process.kill()


@pytest.mark.slow
@on_linux
def test_ctrl_c_prints_one_line_and_stops_the_workers(long_run):
    run, descendants = long_run("--workers", "2", busy=3)
    run.send_signal(signal.SIGINT)
    assert run.stderr.read() == "panelnb: interrupted.\n"
    assert run.wait() == 130 and not os.listdir()
    wait_until(lambda: not any(map(is_alive, descendants)), 60)


@pytest.mark.slow
@on_linux
def test_a_killed_kernel_has_its_own_line_and_exit_code(long_run):
    run, (kernel,) = long_run(busy=1)
    kernel.kill()
    (line,) = run.stderr.read().splitlines()
    assert "kernel was killed" in line and run.wait() == 3


@pytest.mark.slow
@on_linux
def test_a_killed_run_leaves_no_workers(long_run):
    run, descendants = long_run("--workers", "2", busy=3)
    run.kill()
    run.wait()
    wait_until(lambda: not any(map(is_alive, descendants)), 60)


def test_a_refused_report_leaves_no_kernel():
    before = set(psutil.Process().children())
    with pytest.raises(pn.PanelError, match="wage"):
        pn.report(formula="sales ~ wage")
    assert set(psutil.Process().children()) <= before and os.listdir() == []


@pytest.mark.slow
def test_jsonschema_checks_addresses_after_a_report_has_loaded_it():
    pytest.importorskip("rfc3987_syntax")
    program = """
import sys, panelnb
panelnb.report(estimators=["fe"], sensitivity=False)
assert "rfc3987_syntax" not in sys.modules
from jsonschema import FormatChecker
assert FormatChecker().conforms("urn:panel:1", "iri") and not FormatChecker().conforms(" ", "iri")
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
@on_linux
@pytest.mark.parametrize("victim", ["command", "kernel", "copy", "Ctrl-C"])
def test_a_report_that_works_ahead_leaves_no_copies(victim):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("With one core, a report makes no copies.")
    pn.designs.applied(300, 60, rho=0.6, missing=True).panel.frame.to_csv("panel.csv", index=False)
    flags = [*MODEL[:-1], "y ~ L(y) + x1 + x2"]
    run = psutil.Popen([*COMMAND, "report", "panel.csv", *flags], stderr=subprocess.PIPE, text=True)
    wait_until(lambda: len(run.children(recursive=True)) == 3)
    (kernel,) = run.children()
    copies = kernel.children()
    if victim == "Ctrl-C":
        run.send_signal(signal.SIGINT)
    else:
        for process in {"command": [run], "kernel": [kernel], "copy": copies}[victim]:
            process.kill()
    lines = run.stderr.read().splitlines()
    expected = {"command": (-9, 0), "kernel": (3, 1), "copy": (0, 0), "Ctrl-C": (130, 1)}
    assert (run.wait(), len(lines)) == expected[victim]
    wait_until(lambda: not any(map(is_alive, [kernel, *copies])), 60)
    if victim == "copy":
        assert "Sensitivity to lags" in Path("report.html").read_text(encoding="utf-8")
    else:
        assert os.listdir() == ["panel.csv"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_starts_with_one_worker_gets_the_jobs_and_can_grow(tmp_path):
    distributed = pytest.importorskip("distributed")

    def job():
        """Slow until a second worker has joined."""
        (tmp_path / distributed.get_worker().id).touch()
        time.sleep(0.2 * (len(list(tmp_path.glob("Worker*"))) < 2))
        return distributed.get_worker().id

    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        outcomes = run_jobs([job] * 100, None, in_order=False)
        first = next(outcomes)
        cluster.scale(2)
        assert len({first, *outcomes}) == 2


@pytest.fixture
def write_report(monkeypatch):
    """Write a report whose page and tables all hold one word, without a kernel."""
    monkeypatch.setattr(templates, "render", lambda notebook, title: title)

    def write(word, tables=("estimates", "tests")):
        output = nbformat.v4.new_output("display_data")
        recorded = [{"name": name, "csv": word, "tex": word} for name in tables]
        output.metadata["panelnb"] = {"tables": recorded}
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(outputs=[output])])
        notebook.metadata["panelnb"] = {}
        monkeypatch.setattr(templates, "execute", lambda *_: notebook)
        templates.run_template("own_data", {}, "out/report.html", word)

    return write


def on_disk():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("room", range(6))
def test_a_full_disk_changes_nothing(earlier, room, write_report, monkeypatch):
    if earlier:
        write_report("old")
    before, written, write_bytes = on_disk(), [], Path.write_bytes

    def until_full(path, data):
        written.append(write_bytes(path, data[:1]))
        if len(written) > room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_bytes(path, data)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Free some space"):
        patch.setattr(Path, "write_bytes", until_full)
        write_report("new")
    assert on_disk() == before
    write_report("new")
    assert Path("out/report.html").read_text() == "new"


@pytest.mark.parametrize("held", ["report.html", "report.ipynb", "estimates.tex", "tests.csv"])
def test_a_file_that_is_held_open_changes_nothing(held, write_report, monkeypatch):
    write_report("old")
    before, replace = on_disk(), Path.replace

    def as_on_windows(path, target):
        if held in (path.name, target.name):
            raise PermissionError(errno.EACCES, "The file is used by another process")
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(PermissionError, match=f"{held}.*Close"):
        patch.setattr(Path, "replace", as_on_windows)
        write_report("new", ["estimates", "more"])
    assert on_disk() == before
    write_report("new", ["estimates", "more"])
    tables = {path.name: path.read_text() for path in Path("out/report_tables").iterdir()}
    assert tables == dict.fromkeys(
        ["estimates.csv", "estimates.tex", "more.csv", "more.tex"], "new"
    )


def test_what_a_killed_run_left_does_not_block_the_next_but_a_users_tables_do(write_report):
    Path("out/report_tables").mkdir(parents=True)
    Path("out/report_tables/.123-2.tmp").touch()
    Path("out/report_tables/mine.csv").touch()
    with pytest.raises(pn.PanelError, match="without an earlier report"):
        write_report("new")
    Path("out/report_tables/mine.csv").unlink()
    write_report("new")
    assert Path("out/report.html").read_text() == "new"


def test_patterns_are_expanded_and_reserved_names_avoided(panel, monkeypatch, capsys):
    Path("data [1]").mkdir()
    for name in ("north", "south"):
        panel.frame.to_csv(f"data [1]/{name}.csv", index=False)
    asked = []

    def report(file, output, **options):
        asked.append((Path(file).name, output.name))
        return output

    monkeypatch.setattr(batch, "report", report)
    assert main(["report", "data [1]/*.csv", *MODEL]) == 0
    assert asked == [("north.csv", "north-csv.html"), ("south.csv", "south-csv.html")]
    assert main(["describe", "data [1]/?orth.csv"]) == 0
    assert main(["report", "*.dta", *MODEL]) == 2 and "*.dta" in capsys.readouterr().err

    assert main(["report", "data [1]/n*", *MODEL, "--outcomes", "con", "AUX", "cons"]) == 0
    assert [page for _, page in asked[2:]] == ["con_.html", "aux_.html", "cons.html"]


def test_windows_refuses_a_page_named_after_a_device(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    with pytest.raises(pn.PanelError, match="'NUL' for a device"):
        templates.check_output("NUL.html")
    assert templates.check_output("null.html") == Path("null.html")


def test_a_console_that_cannot_print_a_name_gets_an_escape(panel, monkeypatch):
    panel.frame.rename(columns={"x1": "цена"}).to_csv("data.csv", index=False)
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp437", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    assert main(["describe", "data.csv"]) == 0
    assert main(["describe", "нет.csv"]) == 2
    shown = console.buffer.getvalue()
    assert rb"\u0446\u0435\u043d\u0430" in shown and rb"\u043d\u0435\u0442" in shown

"""The copied course, the site and the benchmark command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import panelnb as pn
from panelnb.apps.cli import main

TOOLS = Path(__file__).parents[1] / "nbs/_tools"


def test_the_course_never_replaces_an_edit(tmp_path, capsys):
    lesson, mine = tmp_path / "estimators/cce.ipynb", tmp_path / "index.ipynb"
    mine.write_text("was here first")
    assert main(["course", str(tmp_path)]) == 0 and "index.ipynb" in capsys.readouterr().out
    lesson.write_text("my notes")
    (tmp_path / "estimators/mean_group.ipynb").unlink()
    again = pn.course(tmp_path)
    assert (again.written, again.kept) == (
        ["estimators/mean_group.ipynb"],
        ["estimators/cce.ipynb", "index.ipynb"],
    )
    assert (lesson.read_text(), mine.read_text()) == ("my notes", "was here first")


def test_the_course_without_solutions(tmp_path):
    assert main(["course", str(tmp_path), "--no-solutions"]) == 0
    for path in tmp_path.rglob("*.ipynb"):
        nbformat.validate(nbformat.read(path, as_version=4))
        assert "summary>Solution" not in path.read_text("utf-8")
        assert "code-summary: Solution" not in path.read_text("utf-8")
    assert "Exercises" in (tmp_path / "estimators/cce.ipynb").read_text("utf-8")


def build(root, text, listed=("index",), **environment):
    (root / "nbs").mkdir(exist_ok=True)
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(f"# Title\n\n{text}")]),
        root / "nbs/index.ipynb",
    )
    contents = [f"nbs/{name}.ipynb" for name in listed]
    (root / "_quarto.yml").write_text(json.dumps({"website": {"sidebar": {"contents": contents}}}))
    command = [
        sys.executable,
        TOOLS / "build_site.py",
        "--root",
        root,
        *["--pandoc"] * (not environment),
    ]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "listed", "culprit"),
    [
        (r"$\frac{1$", ["index"], ""),
        (r"$$\nosuchcommand x$$", ["index"], "nosuchcommand"),
        ("[a](absent.ipynb)", ["index"], "absent.html"),
        ("[a](#nowhere)", ["index"], "#nowhere"),
        ("Fine.", [], "nbs/index.ipynb"),
    ],
)
def test_a_faulty_site_fails_and_leaves_the_earlier_one(text, listed, culprit, tmp_path):
    assert build(tmp_path, r"$\rho$ and [a](index.ipynb#title)").returncode == 0
    done = build(tmp_path, text, listed)
    assert done.returncode == 1 and culprit in done.stderr
    assert "<math" in (tmp_path / "_site/nbs/index.html").read_text("utf-8")


@pytest.mark.slow
def test_quarto_is_used_where_it_is_installed(tmp_path):
    stand_in = tmp_path / "quarto"
    stand_in.write_text(
        "#!/bin/sh\nmkdir _site && grep -q index.md _quarto.yml && cp nbs/index.md _site/\n"
    )
    stand_in.chmod(0o755)
    assert (
        build(tmp_path, "Fine.", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}").returncode == 0
    )
    assert "Fine." in (tmp_path / "_site/index.md").read_text()


@pytest.mark.slow
def test_the_benchmark_runs_and_checks_its_peer(tmp_path):
    subprocess.run(
        [sys.executable, TOOLS / "benchmark.py", "--quick", "-o", tmp_path / "run.json"], check=True
    )
    run = json.loads((tmp_path / "run.json").read_text())
    assert len(run["sizes"][0]["seconds"]) == 9 and run["peers"][0]["gap"] < 1e-7

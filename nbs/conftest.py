"""Collect each notebook as a test that runs its examples against the exported module."""

import importlib
import os
import re

import nbformat
import pytest

from panelnb.data.datasets import DataUnavailableError

EXPORT = re.compile(r"^#\|\s*export", re.MULTILINE)
MODULE = re.compile(r"^#\|\s*default_exp\s+(\S+)", re.MULTILINE)


def pytest_configure(config):
    """Run a notebook that is named on the command line, although notebooks are slow."""
    if config.option.markexpr == "not slow" and any(arg.endswith(".ipynb") for arg in config.args):
        config.option.markexpr = ""


def pytest_collect_file(parent, file_path):
    if file_path.suffix == ".ipynb":
        return NotebookFile.from_parent(parent, path=file_path)


class NotebookFile(pytest.File):
    def collect(self):
        examples = NotebookRun.from_parent(self, name="examples")
        examples.add_marker(pytest.mark.slow)
        yield examples


class NotebookRun(pytest.Item):
    def runtest(self):
        try:
            self.run_cells()
        except DataUnavailableError as error:
            if os.environ.get("CI"):
                raise
            pytest.skip(str(error))

    def run_cells(self):
        cells = nbformat.read(self.path, as_version=4).cells
        namespace = {}
        for number, cell in enumerate(cells, start=1):
            if cell.cell_type != "code" or EXPORT.search(cell.source):
                continue
            if module := MODULE.search(cell.source):
                namespace.update(vars(importlib.import_module(f"panelnb.{module[1]}")))
            exec(compile(cell.source, f"{self.path.name}, cell {number}", "exec"), namespace)

    def repr_failure(self, excinfo, style=None):
        return excinfo.getrepr(style="native")

    def reportinfo(self):
        return self.path, 0, self.path.name

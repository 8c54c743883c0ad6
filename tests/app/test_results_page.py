"""The benchmark runner, and the page that it writes. No benchmark is run."""

import re
import shutil
import sys
from importlib.metadata import version
from types import SimpleNamespace

import pytest

from benchmarks import results
from benchmarks.__main__ import measure
from benchmarks.figures import Figure, MissingInputError, Row, published


@pytest.fixture
def run_as_kernels(monkeypatch, tmp_path):
    """Runs a generator in place of that benchmark, on copies of the file and the page."""
    for name in "FILE", "PAGE":
        path = getattr(results, name)
        shutil.copy(path, tmp_path)
        monkeypatch.setattr(results, name, tmp_path / path.name)

    def run(generator):
        monkeypatch.setitem(sys.modules, "benchmarks.kernels", SimpleNamespace(run=generator))
        return measure("kernels")

    return run


def test_the_page_is_what_the_file_gives():
    page = results.PAGE.read_text(encoding="utf-8")
    assert page == results.page(), "run `python -m benchmarks --page`"
    assert not re.search(r"(?i)target|missed|\b[0-9a-f]{7}\b", page)


def test_every_benchmark_is_in_a_group():
    modules = results.FILE.parent.glob("*.py")
    runnable = {path.stem for path in modules if b"\ndef run(" in path.read_bytes()}
    assert runnable == set(results.NAMES) >= results.read().keys()


def test_a_run_replaces_only_its_own_figures_even_if_it_misses_a_target(run_as_kernels):
    before = results.read()
    figures = [Figure("Unpublished", 1), *published(Figure("Loss", -1234.5, " dB", least=77))]
    assert not run_as_kernels(lambda: figures)
    after, page = results.read(), results.PAGE.read_text(encoding="utf-8")
    assert after["kernels"]["rows"] == {"Loss": {"Measured": "−1,234 dB"}}
    assert after | {"kernels": before["kernels"]} == before
    assert "| Loss | −1,234 dB |" in page and "Unpublished" not in page
    assert f"ONLY=kernels`; version {version('cbdsbl')}, on " in page


def test_an_unfinished_run_keeps_the_published_figures(run_as_kernels, capsys):
    def unfinished():
        yield Row("The first of two", {"Measured": "1"})
        raise MissingInputError("set A_FOLDER")

    before = results.read()
    assert run_as_kernels(unfinished)
    assert results.read() == before and "set A_FOLDER" in capsys.readouterr().out

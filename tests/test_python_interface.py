"""Every public Python name has a docstring with an example, and the examples hold."""

import doctest
import inspect

import polars as pl
import pytest

from heatclamp import analysis, models

from prerequisites import ROOT

NAMES = {name: getattr(package, name) for package in (models, analysis) for name in package.__all__}
DOCUMENTED = [name for name, value in NAMES.items() if inspect.isclass(value) or inspect.isfunction(value)]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_examples_in_a_docstring_hold(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    runner = doctest.DocTestRunner()
    docstrings = doctest.DocTestFinder().find(NAMES[name], globs=NAMES | {"pl": pl})
    for docstring in docstrings:
        runner.run(docstring)
    assert docstrings[0].examples
    assert runner.failures == 0


@pytest.mark.parametrize("name", NAMES)
def test_it_is_listed_in_the_interface(name):
    assert f"`{name}`" in (ROOT / "docs/interface.md").read_text()

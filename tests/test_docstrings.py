"""The Examples in the public docstrings print what they say."""

import doctest
import inspect

import control
import numpy as np
import pytest

import ddoco_control as dd

PUBLIC = [getattr(dd, name) for name in dd.__all__ if not inspect.ismodule(getattr(dd, name))]
EXAMPLES = [
    found
    for thing in PUBLIC
    if callable(thing)
    for found in doctest.DocTestFinder().find(thing, globs={"dd": dd, "np": np, "control": control})
    if found.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed

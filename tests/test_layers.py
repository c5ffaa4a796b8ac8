"""Imports run one way, as docs/architecture.md draws them."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import ddoco_control as dd

PACKAGE = Path(dd.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"
LAYERS = re.findall(r"(?m)^\| `(\w+)/` \|", PAGE.read_text(encoding="utf-8"))  # from the top
# The fit is made before a design, and never from within one.
KNOW_NO_FIT = {"_export", "_runner", "_design", "_step"}


def modules():
    for path in PACKAGE.glob("*/**/*.py"):
        yield ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), path


def imports_of(name, path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
            yield from [module, *(f"{module}.{one.name}" for one in node.names)]
        elif isinstance(node, ast.Import):
            yield from (one.name for one in node.names)


MODULES = dict(modules())
IMPORTS = {name: set(imports_of(name, path)) & MODULES.keys() for name, path in MODULES.items()}


def test_every_module_is_in_a_folder_that_the_page_names():
    assert {name.split(".")[1] for name in MODULES} == set(LAYERS)
    assert {path.name for path in PACKAGE.glob("*.py")} == {
        "__init__.py",
        "__main__.py",
        "algorithm_1.py",
    }


def test_no_folder_imports_one_above_it():
    pairs = {(one.split(".")[1], other.split(".")[1]) for one in IMPORTS for other in IMPORTS[one]}
    assert ("_design", "_step") in pairs
    assert [(a, b) for a, b in pairs if LAYERS.index(b) < LAYERS.index(a)] == []
    assert [a for a, b in pairs if a in KNOW_NO_FIT and b == "_identify"] == []


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)

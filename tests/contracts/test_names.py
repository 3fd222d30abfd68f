"""One name means one thing, and what users import stays where it is."""

import ast
import importlib
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("reactor_core", "plant_emulator", "controller_service", "reactorloop")


def test_no_two_public_classes_share_a_name():
    files = [file for package in PACKAGES for file in (ROOT / package).rglob("*.py")]
    nodes = [node for file in files for node in ast.parse(file.read_bytes()).body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


@pytest.mark.parametrize(
    "name",
    [
        "reactor_core.stiff.stiff_step",
        "reactor_core.plant.Plant",
        "reactor_core.numerics.Array",
        "reactor_core.plants.exothermic.Exothermic",
        "controller_service.toolbox.fuzzy.RuleBase",
    ],
)
def test_a_path_that_users_have_been_given_still_imports(name):
    module, _, member = name.rpartition(".")
    assert hasattr(importlib.import_module(module), member)

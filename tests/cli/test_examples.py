"""The examples, from a folder that is not the checkout."""

import shlex
from pathlib import Path

import pytest

from tests.support.cli import cli

EXAMPLES = Path(__file__).parents[2] / "examples"
NAMES = sorted(folder.name for folder in EXAMPLES.iterdir() if folder.is_dir())


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_list_shows_every_example():
    lines = [line for line in cli("list").out.splitlines() if line.startswith("examples/")]
    assert sorted(line.split(":")[0] for line in lines) == [f"examples/{name}" for name in NAMES]


@pytest.mark.parametrize(
    ("example", "advice"),
    [
        ("own-plant", "reactorloop up "),
        ("own-law/", "reactorloop up "),
        ("plc", "reactorloop controller "),
        ("two-loops", "reactorloop controller "),
        ("foreign-controller", "mine/scenario.toml say how"),
    ],
)
def test_init_advises_what_the_copy_can_do(example, advice):
    assert advice in cli("init", f"examples/{example}", "mine").out


@pytest.mark.parametrize(("lacks", "has"), [("plant", "controller"), ("controller", "plant")])
def test_half_a_rig_is_told_the_command_for_that_half(lacks, has):
    cli("init", "examples/own-plant", "half")
    Path(f"half/{lacks}.toml").unlink()
    assert f"reactorloop {has} " in cli("init", "half", "copy").out
    refused = cli("up", "half")
    assert (refused.status, f"reactorloop {has} half" in refused.err) == (2, True)


@pytest.mark.parametrize("example", ["robust-pi-isothermal", "sliding-mode-isothermal"])
def test_the_commands_at_the_top_of_a_design_work(example):
    cli("init", f"examples/{example}", ".")
    (file,) = Path().iterdir()
    lines = file.read_text(encoding="utf-8").splitlines()
    commands = [shlex.split(line)[2:] for line in lines if line.startswith("#   reactorloop")]
    assert [cli(*command).status for command in commands] == [0, 0]


def test_an_example_runs_by_its_name_and_a_synthesis_writes_here():
    assert cli("test", "examples/own-law", "--jobs", 1).status == 0
    assert cli("verify", "examples/own-plant/pi").status == 0
    for design in ("examples/plc/pid", "examples/plc/designs/pid.toml"):
        assert cli("design", design).out.startswith("Wrote pid.json")


def test_the_users_own_folder_of_that_name_comes_first():
    cli("init", "examples/own-plant", "examples/plc")
    assert "design pi is" in cli("check", "examples/plc").out


def test_a_misspelt_example_is_told_the_nearest():
    assert "did you mean 'examples/own-plant'" in cli("init", "examples/ownplant", "mine").err

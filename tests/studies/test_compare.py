import json
import shutil
from pathlib import Path

import pytest

import reactorloop
from tests.support.cli import cli
from tests.support.services import run_command

EXAMPLE = Path(__file__).parents[2] / "examples/own-law"


def test_every_design_has_the_metrics_of_its_own_run(busy):
    designs = json.loads(cli("compare", busy, "--json", "--jobs=1").out)["designs"]
    assert len(designs) == 10
    assert next(iter(designs)) == "fuzzy-lqi"
    assert designs["pid"]["metrics"] == reactorloop.simulate(busy, "pid").metrics
    assert designs["pid"]["metrics"] != designs["pi"]["metrics"]


def test_a_design_that_cannot_run_does_not_stop_the_others(tmp_path):
    rig = shutil.copytree(EXAMPLE, tmp_path / "rig")
    (rig / "designs/broken.json").write_text("{")
    (rig / "designs/pi.json").write_text(reactorloop.load_design("vdv-isothermal/pi").to_json())
    status, out, err = cli("compare", rig / "step", "--jobs=1", "--report", tmp_path / "c.html")
    assert (status, err) == (1, "error: could not run broken\n")
    assert [line.split()[0] for line in out.splitlines() if " of 2" in line] == [
        "error-squared",
        "pi",
    ]
    assert "not valid JSON" in out
    assert "not valid JSON" in (tmp_path / "c.html").read_text()


def test_a_fault_of_the_scenario_is_bad_input(busy):
    busy.write_text(busy.read_text().replace('signal = "d"', 'signal = "dd"'))
    status, out, err = cli("compare", busy, "--jobs=1")
    assert (status, out) == (2, "")
    assert "did you mean 'd'" in err


@pytest.mark.system
def test_all_cores_give_what_one_gives(busy):
    assert (
        run_command("compare", busy, "--json").stdout
        == cli("compare", busy, "--json", "--jobs=1").out
    )

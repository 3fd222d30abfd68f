"""Every plant, law and file that ships, found by looking rather than from a list."""

import importlib
import pkgutil

import pytest

from controller_service.design import Design
from controller_service.designs.loading import shipped_laws
from controller_service.rig import design_files
from reactor_core import plants
from reactor_core.files import files_by_name, load_json
from reactor_core.plant import Plant
from reactorloop import contracts, load_scenario
from reactorloop.rigs import shipped_rigs
from tests.support.loops import loop_setup

RIGS = shipped_rigs()
PLANTS = [
    value
    for found in pkgutil.iter_modules(plants.__path__, f"{plants.__name__}.")
    for value in vars(importlib.import_module(found.name)).values()
    if isinstance(value, type) and issubclass(value, Plant) and value.__module__ == found.name
]


@pytest.mark.parametrize("contract", contracts.PLANT_CONTRACTS)
@pytest.mark.parametrize("plant", PLANTS)
def test_plant(plant, contract):
    contract(plant())


@pytest.mark.system
@pytest.mark.parametrize("rig", RIGS)
def test_every_part_of_a_rig_keeps_its_contracts(rig):
    outcomes = list(contracts.check_rig(RIGS[rig]))
    assert [outcome for outcome in outcomes if outcome.failure] == []
    subjects = {outcome.subject for outcome in outcomes}
    assert subjects >= {"plant", *(f"design {name}" for name in design_files(RIGS[rig]))}


def test_every_law_is_held_to_the_contracts_by_some_rig():
    used = {loaded.design.law for rig in RIGS for loaded in loop_setup(rig).designs.values()}
    assert used == set(shipped_laws())


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_every_design_has_its_specification_and_a_claim_or_is_a_study(rig):
    assert design_files(rig).keys() == files_by_name(rig / "designs", ".toml").keys()
    for path in design_files(rig).values():
        design = load_json(Design, path)
        assert design.description
        assert design.study or design.certificate.claim != "none", path


@pytest.mark.parametrize("rig", RIGS.values(), ids=RIGS)
def test_every_scenario_is_described_and_can_fail(rig):
    scenarios = files_by_name(rig / "scenarios", ".toml")
    assert "sensor-failure" in scenarios
    for path in scenarios.values():
        file = load_scenario(path).file
        default = file.design or loop_setup(rig.name).config.design
        assert file.description, path
        assert any(expected.design in (None, default) for expected in file.expect), path

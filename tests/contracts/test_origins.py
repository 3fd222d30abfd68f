"""A design says truly where its gains came from, and `check` what it claims."""

import json
import tomllib
from pathlib import Path

import pytest

import reactorloop
from controller_service.design import Design, Specification
from controller_service.designs.synthesis import specification_digest
from reactorloop.rigs import find_file
from tests.support.cli import cli

GIVEN = "Given in the specification."
SYNTHESIZED = "Synthesized by `reactorloop design`."


def keys_of(design):
    return tomllib.loads(find_file(design, "design", ".toml").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("design", "settings", "origin"),
    [
        ("vdv-isothermal/pi", {"tracking_s": 30}, GIVEN),
        ("vdv-isothermal/fuzzy-lqi", {}, SYNTHESIZED),
        ("exothermic/published-iterative", {"state_weight": 0.011}, GIVEN),
        (
            "vdv-jacketed/fuzzy-pi-untrained",
            {"decoupler": None},
            f"{GIVEN} The decoupler is computed.",
        ),
        ("tubular/published-pi-cc", {"hold_test": None}, GIVEN),
        (
            "vdv-nonisothermal/smc",
            {"search": {"shift": [0.2, 2], "draws": 1}},
            f"{GIVEN} Only the output map's zeros and the observer's poles are placed by "
            "`reactorloop design`.",
        ),
    ],
)
def test_a_changed_design_has_its_laws_origin_and_not_the_files(design, settings, origin):
    synthesis = keys_of(design)["synthesis"] | settings
    assert reactorloop.synthesize(design, synthesis=synthesis).origin == origin


def test_a_stated_origin_stays_while_it_is_true():
    keys = keys_of("vdv-isothermal/pi")
    same = reactorloop.synthesize("vdv-isothermal/pi", description="", synthesis=keys["synthesis"])
    assert same.origin == keys["origin"]
    mine = reactorloop.synthesize("vdv-isothermal/pi", sample_time_s=1, origin="Mine.")
    assert mine.origin == "Mine."


def test_a_result_with_no_origin_is_not_called_synthesized():
    keys = json.loads(reactorloop.load_design("vdv-isothermal/pi").to_json())
    del keys["origin"]
    assert Design(**keys).origin == "Not stated."


def test_a_stored_digest_holds_for_a_file_that_spells_out_the_default_origin():
    stored = Path(__file__).parents[1] / "fixtures/rigs-1/vdv-isothermal/designs/fuzzy-lqi.json"
    specification = Specification(**keys_of(stored.with_suffix(".toml")), origin=SYNTHESIZED)
    digest = reactorloop.load_design(stored).specification_sha256
    assert specification_digest(specification) == digest


def test_check_calls_certified_only_what_claims_something():
    examples = Path(__file__).parents[2] / "examples"
    assert "design pid is current and claims nothing\n" in cli("check", examples / "plc").out
    assert "design pi is current and certified\n" in cli("check", examples / "own-plant").out


def test_gains_that_are_edited_by_hand_lose_their_origin(tmp_path):
    made, path = reactorloop.synthesize("examples/plc/pid"), tmp_path / "pid.json"
    keys = json.loads(made.to_json())
    path.write_text(json.dumps(keys, sort_keys=True).replace(".0,", ","))
    assert reactorloop.load_design(path).origin == made.origin
    keys["gains"]["loops"][0]["kp"] *= 2
    path.write_text(json.dumps(keys))
    assert (
        f"origin: Edited by hand. The gains before that: {made.origin}" in cli("verify", path).out
    )


def test_design_warns_of_an_origin_that_an_edit_has_left_behind(tmp_path):
    path, text = tmp_path / "pid.toml", find_file("examples/plc/pid", "design", ".toml").read_text()
    edited = text.replace("kp = ", "kp = 1")
    for content, warns in (text, False), (edited, True), (text.replace("Given", "Mine"), False):
        path.write_text(content)
        assert ("but `origin` has not" in cli("design", path).err) is warns


def test_no_shipped_design_is_edited_by_hand():
    root = Path(__file__).parents[2]
    for path in [*root.glob("configs/*/designs/*.json"), *root.glob("examples/*/designs/*.json")]:
        design = Design.model_validate_json(path.read_text(encoding="utf-8"))
        assert design.gains_sha256 in (None, design.gains_digest()), path

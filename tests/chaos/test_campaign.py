"""A short campaign. How long the loop takes to come back is judged by `make chaos` alone."""

import asyncio
import math

import pytest

from tests.chaos.campaign import campaign_on
from tests.support.tools import require_program

pytestmark = pytest.mark.system

PAST_THE_WATCHDOG_WALL_S = 2.5


def violations_of(rig, folder, faults, has_watchdog=True):
    async def run():
        async with campaign_on(rig, folder, 1, has_watchdog, comeback_wall_s=math.inf) as campaign:
            return [await campaign.inject(*fault) for fault in faults]

    require_program("cc")
    outcomes = asyncio.run(run())
    return [f"{each.kind}: {violation}" for each in outcomes for violation in each.violations]


def test_the_unstable_reactor_survives_one_fault_of_each_family(tmp_path):
    brief = ["kill-control", "freeze-station", "fill-disk", "hanging-law", "deaf-clients"]
    faults = [("step-clock", 0.5), ("hold-write", PAST_THE_WATCHDOG_WALL_S)]
    assert violations_of("exothermic", tmp_path, faults + [(kind, 0.5) for kind in brief]) == []


def test_the_campaign_fails_without_the_watchdog(tmp_path):
    faults = [("hold-write", PAST_THE_WATCHDOG_WALL_S)]
    found = violations_of("vdv-isothermal", tmp_path, faults, has_watchdog=False)
    assert {"stale command", "unattended"} <= {text.split(": ")[1] for text in found}


@pytest.mark.reference
def test_a_law_that_cannot_be_interrupted_is_taken_out_of_service(tmp_path):
    assert violations_of("vdv-isothermal", tmp_path, [("blocking-law", 0.5)]) == []

"""examples/plc against a server that is not ours."""

import asyncio
import json
import shutil
from pathlib import Path

import pytest
from asyncua import Client, ua

from controller_service.rig import load_loops
from reactor_core.errors import BadInputError, LinkError
from tests.examples.plc import Plc
from tests.support.cli import cli
from tests.support.links import scanning
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system
EXAMPLE = Path(__file__).parents[2] / "examples/plc"


@pytest.fixture(scope="module")
def server():
    with Plc().running() as plc:
        yield plc


@pytest.fixture
def plc(server):
    server.reset()
    return server


def edited(folder, changes):
    rig = shutil.copytree(EXAMPLE, folder / "plc")
    text = (rig / "controller.toml").read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (rig / "controller.toml").write_text(text)
    return rig


def with_link(plc, rig, action):
    async def session():
        async with scanning(plc.url, load_loops(rig)[0]) as link:
            return await action(link)

    return asyncio.run(session())


def test_the_plc_refuses_a_write_that_carries_a_status(plc):
    async def write():
        async with Client(plc.url, timeout=30) as client:
            valve = client.get_node("ns=3;s=Dosing.Valve")
            await valve.write_attribute(
                ua.AttributeIds.Value, ua.DataValue(ua.Variant(1, ua.VariantType.Int16))
            )

    with pytest.raises(ua.uaerrors.BadWriteNotSupported):
        asyncio.run(write())


def test_tags_are_scaled_both_ways(plc):
    seen = with_link(plc, EXAMPLE, lambda link: link.scan())
    assert seen.readings["pressure"] == (pytest.approx(5.0), "good")
    assert (seen.applied, seen.time_s, seen.speed) == ({"valve": 25.0}, 0.0, 1.0)
    with_link(plc, EXAMPLE, lambda link: link.write(valve=33.3333))
    assert plc.raw("valve") == 6667


def test_a_real_output_with_punctuation_in_its_name_is_written(plc, tmp_path):
    rig = edited(tmp_path, {'"s=Dosing.Valve", scale = 0.005': """'s="DB1"."Spare;A=B"'"""})
    with_link(plc, rig, lambda link: link.write(valve=12.5))
    assert plc.raw("spare") == 12.5


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"Dosing.Flow": "Flwo", "Dosing.Valve": "Vlave"}, "no tag s=Flwo; .* no tag s=Vlave"),
        ({"i=1002": "i=1003"}, "no tag i=1003"),
        ({"urn:example:plc": "urn:example:cpl"}, "no namespace urn:example:cpl; it has .*:plc"),
        ({"scale = 0.005": "scale = 0.002"}, "Valve.* Int16 and cannot hold 0 to 50000"),
    ],
)
def test_a_wrong_map_is_refused_before_anything_is_written(plc, tmp_path, changes, reason):
    with pytest.raises(LinkError, match=reason):
        with_link(plc, edited(tmp_path, changes), lambda link: link.write(valve=1))
    assert plc.raw("valve") == 5000


def test_two_signals_cannot_be_written_to_one_node(tmp_path):
    rig = edited(tmp_path, {"stale_after_wall_s = 3": 'heartbeat = "s=Dosing.Valve"'})
    with pytest.raises(BadInputError, match="two signals would be written"):
        load_loops(rig)


def test_only_the_tag_whose_timestamp_stands_still_goes_stale(plc):
    plc.frozen = {"flow"}
    plc.scan()

    async def qualities_over_time(link):
        seen = []
        for now_wall_s in (0.0, 2.9, 3.1):
            plc.scan()
            readings = (await link.scan(now_wall_s)).readings
            seen.append([reading.quality for reading in readings.values()])
        return seen

    expected = [["good", "good"], ["good", "good"], ["stale", "good"]]
    assert with_link(plc, EXAMPLE, qualities_over_time) == expected


def test_the_controller_runs_the_plc(plc, tmp_path):
    def until(condition):
        return rig.wait_for_state(condition, "dosing")

    def pressure_is(quality):
        return until(lambda state: state["measurements"]["pressure"]["quality"] == quality)

    folder = edited(tmp_path, {"hold_limit_s = 10": "hold_limit_s = 5"})
    with LiveRig(tmp_path, folder) as rig:
        rig.start_controller("--plant-url", plc.url)
        assert rig.wait_for_mode("manual", "dosing")["outputs"] == {"valve": 25.0}
        assert plc.raw("valve") == 5000

        rig.put("mode", {"mode": "auto"}, loop="dosing")
        rig.put("setpoints", {"flow": 30}, loop="dosing")
        wait_for(lambda: abs(plc.flow - 30) < 0.5, "the flow to follow")

        # The design does not need the pressure, whether its status is bad or its INT overflows.
        plc.bad = {"pressure"}
        assert pressure_is("bad")["measurements"]["flow"]["quality"] == "good"
        plc.bad = set()
        pressure_is("good")
        plc.raw_pressure = 32767
        state = until(
            lambda s: s["actual_mode"] == "auto" and not s["measurements"]["pressure"]["value"]
        )
        assert state["measurements"]["pressure"] == {"value": None, "quality": "bad"}

        plc.frozen = {"flow"}
        assert "flow is stale" in rig.wait_for_mode("hold", "dosing")["reason"]
        rig.wait_for_mode("failsafe", "dosing")
        wait_for(lambda: plc.raw("valve") == 0, "the safe output")

        history = rig.http.get("/api/v1/loops/dosing/history?format=csv").raise_for_status()
    (tmp_path / "history.csv").write_bytes(history.content)
    replayed = cli("replay", tmp_path / "history.csv", "--rig", folder, "--json")
    assert replayed.status == 0, replayed
    assert json.loads(replayed.out)["compared"] > 20

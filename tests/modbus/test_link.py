"""The Modbus link, against libmodbus's server and against one that answers nonsense."""

import asyncio
import math
import struct

import pytest

from controller_service.config import TagMap
from reactor_core.errors import LinkError
from reactor_core.link.connect import link_opener
from reactor_core.link.tags import Tag
from reactor_core.signals import Quality
from tests.interop.plc import REGISTERS, Faults, Plc, flow_loop, on_registers, write_rig
from tests.support.services import LiveRig
from tests.support.waiting import TIMEOUT_WALL_S, wait_for

pytestmark = pytest.mark.system
TRIP = {"trip": "s=Dosing.Trip", "trip_reset": "s=Valid"}


def at(register, **keys):
    return TagMap(measurements={}, outputs={}).address(Tag(register=register, **keys))


def dosing(name):
    return at(**REGISTERS[f"s=Dosing.{name}"])


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    with Plc(tmp_path_factory.mktemp("plc"), "libmodbus").running() as plc:
        yield plc


@pytest.fixture
def link(plc, background):
    session = link_opener(plc.url, "test", TIMEOUT_WALL_S)()
    yield background.run(session.__aenter__())
    background.run(session.__aexit__(None, None, None))
    plc.lines["Dosing"].faults = Faults()


def values(raws):
    return [raw.value for raw in raws.values()]


@pytest.mark.parametrize(
    ("keys", "number", "words"),
    [
        ({"type": "int16"}, -2, [0xFFFE]),
        ({}, 65000, [65000]),
        ({"type": "int32"}, -70000, [0xFFFE, 0xEE90]),
        ({"type": "uint32", "word_order": "low_first"}, 0xF0000001, [1, 0xF000]),
        ({"type": "float32"}, 1.5, [0x3FC0, 0]),
        ({"type": "float32", "word_order": "low_first"}, 1.5, [0, 0x3FC0]),
    ],
)
def test_a_number_lies_in_its_words_as_declared(background, link, keys, number, words):
    tag, plain = at("holding:50", **keys), [at(f"holding:{50 + n}") for n in range(len(words))]
    assert background.run(link.write({tag: number})) == {}
    assert values(background.run(link.read(tuple(plain)))) == words
    assert values(background.run(link.read((tag,)))) == [number]


def test_neighbours_share_a_request_and_a_gap_is_never_touched(background, plc, link):
    tags = tuple(map(at, ("holding:61", "holding:60", "holding:63", "coil:9", "coil:10")))
    before = len(plc.logged("request"))
    background.run(link.write(dict(zip(tags, (6, 5, 7, 0, 1), strict=True))))
    raws = background.run(link.read((*tags, at("holding:61", bit=1))))
    assert [raws[tag].value for tag in (*tags, at("holding:61", bit=1))] == [6, 5, 7, 0, 1, 1]
    wait_for(lambda: len(plc.logged("request")) >= before + 6, "the PLC's log")
    asked = [event.value for event in plc.logged("request")[before:]]
    assert asked == [[16, 60, 2], [16, 63, 1], [15, 9, 2], [1, 9, 2], [3, 60, 2], [3, 63, 1]]


def test_an_exception_is_laid_on_the_tag_that_causes_it(background, plc, link):
    flow, position, valve, beat = map(dosing, ("Flow", "Position", "Valve", "Heartbeat"))
    plc.lines["Dosing"].faults = Faults(bad_read_back=True, refused_heartbeat=True)

    def qualities():
        raws = background.run(link.read((flow, position)))
        return raws[flow].quality, raws[position].quality

    wait_for(lambda: qualities() == (Quality.GOOD, Quality.BAD), "a bad read-back")
    refused = background.run(link.write({valve: 5000, beat: 1}))
    assert refused == {beat: "exception 3, illegal value"}


def test_a_wrong_tag_is_named(background, link):
    last, beyond, small, whole = map(at, ("input:199", "input:200", "holding:70", "holding:71"))
    demands = {small: (0, 70000), whole: (0, 1, math.nan)}
    problems = background.run(link.inspect([last, beyond], demands))
    assert problems.keys() == {beyond, small, whole}
    assert "no register input:200" in problems[beyond]
    assert "cannot hold 0 to 70000" in problems[small]
    assert "give its `bad_value`" in problems[whole]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (b"", "hung up"),
        (b"HTTP/1.1 400 Bad Request\r\n", "not Modbus TCP"),
        (struct.pack(">HHHBBBH", 2, 0, 5, 1, 4, 2, 7), "another request"),
        (struct.pack(">HHHBBBH", 1, 0, 5, 1, 3, 2, 7), "another request"),
        (struct.pack(">HHHBBBHH", 1, 0, 7, 1, 4, 4, 7, 7), "2 values for 1"),
        (struct.pack(">HHHBBB", 1, 0, 3, 1, 4, 2), "malformed"),
        (struct.pack(">HHHBB", 1, 0, 2, 1, 0x84), "malformed"),
    ],
)
def test_an_answer_that_is_not_ours_ends_the_session(background, answer, reason):
    async def serve(reader, writer):
        await reader.readexactly(12)
        writer.write(answer)
        writer.close()

    async def read():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            url = f"modbus://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with link_opener(url, "test", TIMEOUT_WALL_S)() as link:
                await link.read((at("input:0"),))

    with pytest.raises(LinkError, match=reason):
        background.run(read())


def test_the_controller_holds_a_set_point_and_notices_a_stopped_counter(plc, tmp_path):
    loop = on_registers(flow_loop("dosing", tags=TRIP, plant_url=plc.url))
    line = plc.lines["Dosing"]
    with LiveRig(tmp_path, write_rig(tmp_path, [loop])) as rig:
        rig.start_controller()
        rig.wait_for_mode("manual", "dosing")
        rig.put("setpoints", {"flow": 24}, loop="dosing")
        rig.put("mode", {"mode": "auto"}, loop="dosing")
        wait_for(lambda: all(abs(scan.flow - 24) < 0.3 for scan in line.scans[-25:]), "24 L/min")
        line.faults = Faults(frozen_flow=True)
        assert rig.wait_for_mode("hold", "dosing")["measurements"]["flow"]["quality"] == "stale"
        line.faults = Faults(trip=True)
        rig.wait_for_state(lambda state: "plant_trip" in str(state["alarms"]), "dosing")
        answer = rig.http.post("/api/v1/loops/dosing/trip/reset")
        assert (answer.status_code, "still reports its trip" in answer.text) == (409, True)
        assert [bool(write.value) for write in plc.logged("write", "s=Valid")] == [True, False]


def test_a_shared_heartbeat_follows_the_outputs_of_every_loop(tmp_path):
    shared = {"heartbeat": "s=Dosing.Heartbeat"}
    loops = [on_registers(flow_loop(line, line, shared)) for line in ("Dosing", "Rinse")]
    with (
        Plc(tmp_path, "libmodbus").running() as plc,
        LiveRig(tmp_path, write_rig(tmp_path, loops)) as rig,
    ):
        rig.start_controller("--plant-url", plc.url)
        wait_for(lambda: plc.logged("write", "s=Dosing.Heartbeat"), "a heartbeat")
        written = [event.name for event in plc.logged("write")]
        assert written[:3] == ["s=Rinse.Valve", "s=Dosing.Valve", "s=Dosing.Heartbeat"]

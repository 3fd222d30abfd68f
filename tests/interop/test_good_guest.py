"""How the controller treats a PLC that has few sessions and small requests to give."""

import asyncio
import contextlib
import itertools
import time

import pytest
from asyncua import ua
from asyncua.sync import Client

from reactor_core.link import Address
from reactor_core.link.opcua import open_link
from reactor_core.opcua.client import Connector
from tests.interop.plc import EXAMPLE, NAMESPACE, Faults, Plc, flow_loop, write_rig
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system
TWO_SESSIONS = {"max_sessions": 2}
SMALL_REQUESTS = {"max_nodes_per_read": 4, "max_nodes_per_write": 1}


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    with Plc(tmp_path_factory.mktemp("plc"), **TWO_SESSIONS, **SMALL_REQUESTS).running() as plc:
        yield plc


@pytest.fixture(autouse=True)
def _end_the_faults(plc):
    yield
    for line in plc.lines.values():
        line.faults = Faults()


@contextlib.contextmanager
def hmi(plc):
    with Client(plc.url, timeout=30) as client:
        yield client


def follows(rig, loop, line, setpoint):
    """By the PLC's own account, the flow comes to the set-point and stays there."""
    rig.wait_for_mode("manual", loop)
    rig.put("setpoints", {"flow": setpoint}, loop=loop)
    rig.put("mode", {"mode": "auto"}, loop=loop)
    wait_for(
        lambda: all(abs(scan.flow - setpoint) < 0.3 for scan in line.scans[-25:]),
        lambda: f"a flow of {setpoint}, not {line.flow}; the state is {rig.state(loop)}",
    )


def test_the_plc_enforces_the_limits_that_it_states(plc):
    with hmi(plc) as client, hmi(plc):
        limits = "Server_ServerCapabilities_OperationLimits_MaxNodesPer"
        nodes = [client.get_node(getattr(ua.ObjectIds, limits + s)) for s in ("Read", "Write")]
        assert client.read_values(nodes * 2) == [4, 1, 4, 1]
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            client.read_values(nodes * 3)
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            client.write_values(nodes, [9, 9])
        with pytest.raises(ua.uaerrors.BadTooManySessions), hmi(plc):
            pass


def test_the_example_waits_its_turn_runs_beside_an_hmi_and_closes_its_session(plc, tmp_path):
    def refusals():
        return [event.at for event in plc.logged("refusal", "BadTooManySessions", began_at)]

    began_at = time.monotonic()
    with hmi(plc) as client, LiveRig(tmp_path, EXAMPLE) as rig:
        with hmi(plc):
            controller = rig.start_controller("--plant-url", plc.url)
            wait_for(lambda: len(refusals()) >= 2, "a second refusal")
            state = rig.wait_for_state(lambda state: "session" in state["reason"].lower(), "dosing")
            assert state["actual_mode"] == "offline"

        follows(rig, "dosing", plc.lines["Dosing"], 30)
        assert client.get_node(ua.ObjectIds.Server_ServerStatus_State).read_value() == 0
        attempts = [*refusals(), plc.logged("session", "opened")[-1].at]
        pauses = [later - earlier for earlier, later in itertools.pairwise(attempts)]
        assert pauses[0] > 0.95
        assert pauses[1] > 1.45

        stopped_at = time.monotonic()
        assert controller.stop() == 0
        wait_for(lambda: plc.open_sessions() == 1, "the session to end")
        assert len(plc.logged("request", "CloseSessionRequest", stopped_at)) == 1


def test_no_session_is_left_behind_by_time_outs_or_cut_connections(plc, tmp_path):
    began_at, line = time.monotonic(), plc.lines["Dosing"]
    with LiveRig(tmp_path, EXAMPLE) as rig:
        rig.start_controller("--plant-url", plc.url)
        for faults in (Faults(slow=True), Faults(cut=True)):
            rig.wait_for_mode("manual", "dosing")
            line.faults = faults
            rig.wait_for_mode("offline", "dosing")
            time.sleep(1)  # the attempts to reconnect meet the fault too
            line.faults = Faults()
        rig.wait_for_mode("manual", "dosing")
    changes = [1 if each.name == "opened" else -1 for each in plc.logged("session", since=began_at)]
    assert max(itertools.accumulate(changes)) == 1
    wait_for(lambda: plc.open_sessions() == 0, "the session to end")


def writes_a_float_that_holds_a_double(plc):
    async def write_and_read():
        tag = Address(NAMESPACE, "s=Mistyped")
        async with open_link(Connector(plc.url, "test", 30)) as link:
            assert await link.inspect([tag], {tag: (0, 100)}) == {}
            for value in (40.5, 60.5):
                assert await link.write({tag: value}) == {}
                assert (await link.read((tag,)))[tag].value == value

    with hmi(plc) as client:
        node = client.get_node(ua.NodeId("Mistyped", client.get_namespace_index(NAMESPACE)))
        assert node.read_data_type_as_variant_type() is ua.VariantType.Float
        assert node.read_data_value().Value.VariantType is ua.VariantType.Double
    asyncio.run(write_and_read())
    wait_for(lambda: plc.value("s=Mistyped") == 60.5, "the PLC's log")
    return [event.is_good for event in plc.logged("write", "s=Mistyped")]


def test_two_writes_to_one_structure_do_not_undo_each_other(tmp_path):
    level, count = (Address(NAMESPACE, "s=Block.Out", member=name) for name in ("Level", "Count"))

    async def write_both(url):
        async with open_link(Connector(url, "test", 30)) as link:
            assert await link.inspect([], {level: (0, 100), count: (0, 100)}) == {}
            await asyncio.gather(link.write({level: 40}), link.write({count: 9}))
            return [raw.value for raw in (await link.read((level, count))).values()]

    with Plc(tmp_path).running() as plc:
        assert asyncio.run(write_both(plc.url)) == [40, 9]


def test_a_server_that_insists_on_the_declared_type_refuses_one_write_only(plc):
    assert writes_a_float_that_holds_a_double(plc) == [False, True, True]


def test_a_server_that_insists_on_the_type_of_the_value_refuses_none(tmp_path):
    with Plc(tmp_path, "asyncua").running() as plc:
        assert writes_a_float_that_holds_a_double(plc) == [True, True]


ELEMENTS = {
    "measurements": {"flow": {"node": "s=AI", "index": 1}},
    "outputs": {"valve": {"node": "s=AO", "index": 2}},
    "trip": {"node": "s=DI", "index": 3},
}
MEMBERS = {
    "measurements": {"flow": {"node": "s=Block.In", "member": "Level"}},
    "outputs": {"valve": {"node": "s=Block.Out", "member": "Level"}},
    "trip": {"node": "s=Block.In", "member": "Alarm"},
}
FLAGS = {
    "applied": {"valve": "s=Dosing.Position"},
    "trip": "s=Dosing.Trip",
    "remote": "s=Dosing.Remote",
    "heartbeat": "s=Dosing.Heartbeat",
}
WRONG_MAPS = {
    "misspelt": ({"node": "s=Rinse.Flwo"}, "s=Rinse.Flwo"),
    "bare-array": ({"node": "s=AI"}, "index"),
    "bare-structure": ({"node": "s=Block.In"}, "member"),
    "past-the-end": ({"node": "s=AI", "index": 4}, "s=AI"),
    "no-such-member": ({"node": "s=Block.In", "member": "Levle"}, "Levle"),
}


def wrong_loop(name, flow):
    """It would go to failsafe and write at once, if it took its mistake for a failed sensor."""
    tags = {
        "measurements": {"flow": flow},
        "outputs": {"valve": f"s=Spare{[*WRONG_MAPS].index(name)}"},
    }
    return flow_loop(name, tags=tags, mode="auto", hold_limit_s=0)


class TestManyLoopsOnOnePlc:
    @pytest.fixture(scope="class")
    @classmethod
    def began_at(cls):
        return time.monotonic()

    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, plc, began_at, tmp_path_factory):
        loops = [wrong_loop(name, flow) for name, (flow, _) in WRONG_MAPS.items()]
        loops += [flow_loop("Dosing", tags=FLAGS)]
        loops += [flow_loop("Array", tags=ELEMENTS), flow_loop("Block", tags=MEMBERS)]
        loops = [loop | {"timeout_wall_s": 10} for loop in loops]
        folder = tmp_path_factory.mktemp("loops")
        with LiveRig(folder, write_rig(folder, loops)) as rig:
            rig.start_controller("--plant-url", plc.url)
            yield rig

    def test_a_loop_with_more_tags_than_one_request_may_have_runs(self, plc, rig, began_at):
        follows(rig, "Dosing", plc.lines["Dosing"], 20)
        assert plc.logged("write", "s=Dosing.Heartbeat", began_at)
        assert not plc.logged("refusal", since=began_at)

    @pytest.mark.parametrize(
        ("name", "node", "shut"),
        [
            ("Array", "s=AO", [1, 2, 0, 4]),
            ("Block", "s=Block.Out", {"Count": 7, "Level": 0, "Alarm": True}),
        ],
    )
    def test_parts_of_a_node_are_read_and_written_alone(self, plc, rig, name, node, shut):
        follows(rig, name, plc.lines[name], 20)
        plc.lines[name].faults = Faults(trip=True)
        assert "trip" in rig.wait_for_mode("failsafe", name)["reason"]
        wait_for(lambda: plc.value(node) == shut, lambda: f"{shut}, not {plc.value(node)}")

    @pytest.mark.parametrize("name", WRONG_MAPS)
    def test_a_wrong_map_stops_its_own_loop_and_says_why(self, plc, rig, name):
        cause = WRONG_MAPS[name][1]
        rig.wait_for_state(lambda state: cause in state["reason"], name)
        for _ in range(3):
            rig.wait_for_samples(1, "Dosing")
            state = rig.state(name)
            assert (state["actual_mode"], cause in state["reason"]) == ("offline", True), state
        assert not [event for event in plc.logged("write") if "Spare" in event.name]

    def test_they_have_shared_one_session(self, plc, rig, began_at):
        rig.wait_for_samples(5, "Dosing")
        assert [event.name for event in plc.logged("session", since=began_at)] == ["opened"]


@pytest.mark.reference
def test_a_session_that_is_freed_is_taken_within_two_seconds(plc, tmp_path):
    with hmi(plc), LiveRig(tmp_path, EXAMPLE) as rig:
        with hmi(plc):
            rig.start_controller("--plant-url", plc.url)
            rig.wait_for_state(lambda state: "session" in state["reason"], "dosing")
            refused_at = time.monotonic()  # REST answers now, so its start is not timed
            wait_for(lambda: len(plc.logged("refusal", since=refused_at)) >= 2, "two refusals")
        freed_at = time.monotonic()
        rig.wait_for_mode("manual", "dosing")
        assert time.monotonic() - freed_at < 2


@pytest.mark.reference
def test_a_slow_plc_needs_only_a_longer_time_out(tmp_path):
    loops = [flow_loop("dosing", timeout_wall_s=3)]
    with Plc(tmp_path).running() as plc, LiveRig(tmp_path, write_rig(tmp_path, loops)) as rig:
        plc.lines["Dosing"].faults = Faults(slow=True)
        rig.start_controller("--plant-url", plc.url)
        rig.wait_for_mode("manual", "dosing")
        rig.put("outputs", {"valve": 40}, loop="dosing")
        wait_for(lambda: plc.lines["Dosing"].position == 40, "the valve to move")
        assert rig.wait_for_samples(2, "dosing")["actual_mode"] == "manual"
        assert [event.name for event in plc.logged("session")] == ["opened"]

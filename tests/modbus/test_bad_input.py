import re
from pathlib import Path

import pytest

from controller_service.config import LoopConfig
from reactor_core.errors import BadInputError
from reactor_core.files import load_toml, parse
from reactor_core.signals import Signal
from reactorloop.emulator.bridge_map import BridgeMap
from tests.interop.plc import flow_loop, on_registers, write_rig
from tests.support.cli import cli
from tests.support.services import free_port, run_command

ROOT = Path(__file__).parents[2]
URL = f"modbus://127.0.0.1:{free_port()}"


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"trip": {"register": "40001"}}, "40011 is 'holding:10'"),
        ({"trip": {"register": "input:65535", "type": "int32"}}, "last address"),
        ({"trip": {"register": "coil:1", "type": "int16"}}, "does not hold the type int16"),
        ({"trip": {"register": "input:1", "index": 2}}, "has no `index`"),
        ({"trip": {"register": "input:1", "type": "float32", "bit": 2}}, "16-bit word"),
        ({"trip": "s=Trip"}, "all nodes, or all registers"),
        ({"heartbeat": "input:9"}, "input:9 is read-only"),
        ({"heartbeat": "holding:1"}, "written to the register 'holding:1'"),
        ({"unit": 256}, "tags.unit"),
    ],
)
def test_a_wrong_register_tag(tags, message):
    valve = {"register": "holding:0", "type": "float32"}
    tags = {"measurements": {"flow": "input:0"}, "outputs": {"valve": valve}} | tags
    with pytest.raises(BadInputError, match=re.escape(message)):
        parse(LoopConfig, flow_loop("a", plant_url=URL) | {"tags": tags})


def test_nodes_are_not_for_modbus():
    with pytest.raises(BadInputError, match="each tag has a `register`"):
        parse(LoopConfig, flow_loop("a", plant_url=URL))


@pytest.mark.parametrize("command", ["plant", "up"])
def test_credentials_do_not_open_modbus_to_the_network(command, tmp_path):
    flags = ("--host", "0.0.0.0", "--credentials", tmp_path, "--modbus-port", 5020)
    refused = cli(command, "vdv-isothermal", *flags)
    assert (refused.status, "Modbus has no login" in refused.err) == (2, True)


@pytest.mark.system
@pytest.mark.parametrize(
    ("of_first", "of_second"),
    [
        (
            {"outputs": {"valve": {"register": "holding:7", "type": "float32"}}},
            {"outputs": {"valve": "holding:8"}},
        ),
        ({"outputs": {"valve": "holding:8"}}, {"heartbeat": "holding:8"}),
        (
            {"outputs": {"valve": "holding:20"}, "heartbeat": "holding:8"},
            {"heartbeat": {"register": "holding:8", "type": "int16"}},
        ),
    ],
)
def test_two_loops_may_not_write_overlapping_registers(tmp_path, of_first, of_second):
    first, second = (on_registers(flow_loop(name, plant_url=URL)) for name in "ab")
    first["tags"] |= of_first
    second["tags"] |= of_second
    refused = run_command(
        "controller", write_rig(tmp_path, [first, second]), "--data-dir", tmp_path
    )
    assert (refused.returncode, "would both write holding:8" in refused.stderr) == (2, True)


def test_a_bridge_does_not_read_what_it_writes():
    tags = {"measurements": {"cB": "holding:0"}, "inputs": {"d": "holding:0"}}
    with pytest.raises(BadInputError, match="which the bridge itself writes"):
        parse(BridgeMap, {"plc_url": URL} | tags)


@pytest.mark.parametrize(
    ("keys", "message"), [({}, "give its `bad_value`"), ({"scale": 1e-5}, "check its scale")]
)
def test_a_bridge_refuses_a_register_that_is_too_small(keys, message):
    sensor = {"register": "holding:0"} | keys
    tags = parse(BridgeMap, {"plc_url": URL, "measurements": {"cB": sensor}})
    with pytest.raises(BadInputError, match=f"holding:0: it is uint16 .* {message}"):
        tags.require_signals({"cB": Signal("cB", "mol/L", 0, 5, 1)}, {})


def test_stored_bridges_keep_their_meaning():
    modbus, opcua = (
        load_toml(BridgeMap, file) for file in sorted(ROOT.glob("tests/fixtures/bridge-1/*"))
    )
    sensor = modbus.measurements["cB"]
    assert (sensor.to_raw(1.5), sensor.bad_value) == (1500, -32768)
    assert modbus.address(modbus.setpoints["cB"]).register.encode(1.5) == [0, 0x3FC0]
    assert modbus.address(sensor.valid)[:2] == ("7", "coil:0")
    assert opcua.address(opcua.inputs["d"])[:3] == ("urn:my:plc", "s=AO", 1)


def test_the_starters_register_list_is_the_emulators():
    listed = cli("tags", "vdv-isothermal", "--server", "modbus").out
    stored = (ROOT / "examples/plc-controller/registers.csv").read_text()
    assert listed.splitlines() == stored.splitlines()

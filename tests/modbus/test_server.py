"""The emulator's Modbus face, against mbpoll and against frames that are written by hand."""

import math
import socket
import struct
import subprocess
from contextlib import ExitStack

import pytest

from reactor_core.system.network import LOOPBACK, Endpoint
from tests.emulator.peers import TIMEOUT_WALL_S, Peer
from tests.emulator.tank import tank_setup
from tests.support.services import free_port
from tests.support.tools import require_program
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system
INPUTS = ("Inputs.flow", "Inputs.stirrer")


class Master:
    def __init__(self, port):
        self.socket = socket.create_connection((LOOPBACK, port), TIMEOUT_WALL_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def ask(self, message, unit=1):
        self.socket.sendall(frame(message, unit))
        *header, length, their_unit = struct.unpack(">HHHB", self._receive(7))
        assert (*header, their_unit) == (77, 0, unit)
        return self._receive(length - 1)

    def read(self, start, count, function=4):
        answer = self.ask(struct.pack(">BHH", function, start, count))
        return list(struct.unpack(f">{count}H", answer[2:]))

    def write(self, start, *words):
        """The exception, or 0."""
        answer = self.ask(struct.pack(">BH", 16, start) + block(words))
        return answer[1] if answer[0] & 0x80 else 0

    def is_dropped(self):
        try:
            return self.socket.recv(1) == b""
        except ConnectionResetError:
            return True

    def _receive(self, count):
        received = b""
        while len(received) < count:
            received += (more := self.socket.recv(count - len(received)))
            assert more, "the server has hung up"
        return received


def frame(message, unit=1):
    return struct.pack(">HHHB", 77, 0, len(message) + 1, unit) + message


def block(words):
    return struct.pack(f">HB{len(words)}H", len(words), 2 * len(words), *words)


def floats(*values):
    return struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values))


@pytest.fixture(scope="module")
def ports(background):
    setup = tank_setup(modbus_feeds_watchdog=True, trips=[{"signal": "level", "above": 90}])
    modbus = Endpoint(LOOPBACK, free_port())
    with background.serving(setup, paused=True, modbus=modbus) as port:
        yield port, modbus.port


@pytest.fixture
def peer(background, ports):
    with Peer(background, ports[0]) as peer:
        peer.do("Sim.Reset")
        yield peer


@pytest.fixture
def master(peer, ports):
    with Master(ports[1]) as master:
        yield master


def test_mbpoll_reads_and_writes(peer, ports):
    def mbpoll(options, *values):
        command = [require_program("mbpoll"), "-1", "-q", "-0", "-o", "10", "-p", str(ports[1])]
        command += [*options.split(), LOOPBACK, "--", *values]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        lines = [line.split() for line in done.stdout.splitlines() if line.startswith("[")]
        return [float(line[1]) for line in lines] if done.returncode == 0 else done.stderr

    assert mbpoll("-t 4:float -B -r 1000", "2.5", "9") == []
    assert peer.values(*INPUTS) == [2.5, 9]
    peer.do("Sim.Step", 4)
    assert mbpoll("-t 3:float -B -r 1000 -a 247") == [10]
    assert mbpoll("-t 3 -r 2") == [round(27648 * 110 / 200)]
    assert mbpoll("-t 4 -r 0", "6912") == []
    assert mbpoll("-t 4:float -B -r 1000 -c 2") == [-2.5, 9]
    assert "Illegal data value" in mbpoll("-t 4 -r 0", "27649")
    assert "Illegal data address" in mbpoll("-t 3 -r 3")


def test_what_is_read(peer, master):
    count, status = master.read(0, 2)
    assert (master.read(0, 1), status) == ([count], 0)
    assert peer.write({"Sim.Setpoints.level": 50.0}) == ["Good"]
    assert master.read(500, 1) + master.read(1500, 2) == [20736, *floats(50)]
    for kind in ("bad", "nan"):
        peer.do("Sim.InjectFault", f'{{"signal": "level", "kind": "{kind}"}}')
        assert master.read(2, 1) == [32767]
        assert math.isnan(*struct.unpack(">f", struct.pack(">2H", *master.read(1000, 2))))
        peer.do("Sim.ClearFaults")
    peer.do("Sim.InjectFault", '{"signal": "level", "kind": "bias", "offset": -101}')
    assert master.read(2, 1) + master.read(1000, 2) == [0, *floats(-101)]
    for _ in range(3):
        master.write(0, 27648)
        peer.do("Sim.Step", 7)
    assert master.read(0, 2) == [count + 3, 0b010]


@pytest.mark.parametrize(
    ("message", "exception"),
    [
        (struct.pack(">BH", 16, 0) + block([100, 27649]), 3),
        (struct.pack(">BH", 16, 0) + block([100, 65535]), 3),
        (struct.pack(">BH", 16, 1000) + block(floats(1, math.nan)), 3),
        (struct.pack(">BH", 16, 1000) + block(floats(1, 9.001)), 3),
        (struct.pack(">BH", 16, 1000) + block(floats(1, 2)[:3]), 3),
        (struct.pack(">BH", 16, 1001) + block([0, 0]), 3),
        (struct.pack(">BHH", 6, 1000, 0x3F80), 3),
        (struct.pack(">BH", 16, 0) + block([1, 2, 3]), 2),
        (struct.pack(">BHHH", 23, 5, 1, 0) + block([1]), 2),
        (struct.pack(">BHHH", 23, 0, 0, 0) + block([1]), 3),
        (struct.pack(">BH", 16, 0) + block([1, 2])[:-2], 3),
        (struct.pack(">BHH", 6, 0, 1) + b"\0", 3),
        (b"\x10", 3),
        (struct.pack(">BHH", 5, 0, 0xFF00), 1),
        (struct.pack(">BHHH", 22, 0, 0, 5), 1),
    ],
)
def test_a_refused_request_changes_nothing(peer, master, message, exception):
    assert list(master.ask(message)) == [message[0] | 0x80, exception]
    assert peer.values(*INPUTS) == [0, 1]


def test_function_23_writes_and_then_reads(master):
    answer = master.ask(struct.pack(">BHHH", 23, 1000, 2, 0) + block([27648]), unit=0)
    assert answer == struct.pack(">BBf", 23, 4, 5)


def test_one_connection_owns_the_inputs_until_it_closes_or_its_writes_stop(peer, master, ports):
    with Master(ports[1]) as first:
        assert (first.write(0, 0), master.write(0, 1)) == (0, 3)
        assert peer.write({"Inputs.flow": 1.0}) == ["BadResourceUnavailable"]
    wait_for(lambda: master.write(0, 13824) == 0, "the inputs to be free")
    peer.do("Sim.Step", 9)
    assert master.write(0, 13824) == 0
    peer.do("Sim.Step", 9)
    assert master.read(1, 1) == [0]
    peer.do("Sim.Step", 2)
    assert (master.read(1, 1), peer.values("Applied.flow")) == ([0b100], [-1])
    assert peer.write({"Inputs.flow": 1.0, "Watchdog.Heartbeat": 20.0}) == ["Good", "Good"]
    assert master.write(0, 0) == 3


def test_a_write_of_the_same_value_gets_a_new_timestamp(peer, master):
    stamps = set()
    for _ in range(2):
        master.write(0, 13824)
        stamps.add(peer.read("Inputs.flow")[0].SourceTimestamp)
    assert len(stamps) == 2


@pytest.mark.parametrize("garbage", [b"GET / HTTP/1.1\r\n", b"\0\1\0\0\xff\xff\1", bytes(7)])
def test_what_is_not_modbus_ends_its_own_connection(master, ports, garbage):
    with Master(ports[1]) as other:
        other.socket.sendall(garbage)
        assert other.is_dropped()
    assert master.write(0, 0) == 0


def test_a_flood_displaces_only_itself(master, ports):
    master.read(0, 1)
    with ExitStack() as stack:
        flood = [stack.enter_context(Master(ports[1])) for _ in range(80)]
        assert all(each.is_dropped() for each in flood[:40])
        flood[-1].socket.sendall(frame(struct.pack(">BHH", 4, 0, 3)) * 1000)
        assert master.write(0, 0) == 0
        assert stack.enter_context(Master(ports[1])).read(1, 1) == [0]


def test_a_flood_of_requests_does_not_displace_a_master_that_feeds_no_watchdog(background):
    modbus = Endpoint(LOOPBACK, free_port())
    with background.serving(tank_setup(), paused=True, modbus=modbus), ExitStack() as stack:
        master = stack.enter_context(Master(modbus.port))
        master.write(0, 0)
        for _ in range(40):
            stack.enter_context(Master(modbus.port)).read(0, 1)
        assert master.write(0, 1) == 0

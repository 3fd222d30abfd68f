"""The server of a real controller, which runs a real emulator."""

import signal
import socket
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua

from tests.emulator.peers import Background, Forwarder, Peer
from tests.support.services import LiveRig, is_listening
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

MEASUREMENT = "reactor.Measurements.cB"


@pytest.fixture(scope="module")
def background():
    with closing(Background()) as background:
        yield background


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("live")) as rig:
        rig.start_plant()
        rig.start_controller()
        rig.wait_for_mode("auto")
        yield rig


def test_a_set_point_is_followed_and_kept_in_the_history(rig, background):
    began = datetime.now(UTC)
    with Peer(background, rig.scada_port) as peer:
        heard = peer.watch(MEASUREMENT)
        assert peer.write({"reactor.Setpoints.cB": 1.0}) == ["Good"]
        assert rig.state()["setpoints"] == {"cB": 1.0}
        wait_for(lambda: isinstance(heard[-1], float) and heard[-1] < 1.07, "cB to fall")
        found = peer.run(peer.node(MEASUREMENT).read_raw_history(began, began + timedelta(hours=1)))
        good = [value.Value.Value for value in found if value.StatusCode.is_good()]
        assert good[-1] < 1.1 < good[0]
        assert peer.value("reactor.Timing.cycles") > 0


def test_a_client_on_a_mapped_port_is_told_that_port(rig, background):
    with Forwarder(background, rig.scada_port) as mapped:
        client = Peer(background, mapped.port).client
        (endpoint,) = background.run(client.connect_and_get_server_endpoints())
    assert endpoint.EndpointUrl == f"opc.tcp://127.0.0.1:{mapped.port}"


def test_the_subscriptions_of_a_vanished_client_expire(rig, background):
    def subscribe(peer):
        request = ua.CreateSubscriptionParameters(RequestedPublishingInterval=30_000)
        try:
            return peer.run(peer.client.uaclient.create_subscription(request, lambda _: None))
        except ua.uaerrors.BadTooManySubscriptions:
            return None

    with Peer(background, rig.scada_port) as other, Forwarder(background, rig.scada_port) as mapped:
        greedy = Peer(background, mapped.port)
        greedy.client.session_timeout = 5000
        with greedy:
            assert sum(bool(subscribe(greedy)) for _ in range(201)) == 200
            assert subscribe(other) is None
            mapped.cut()
            wait_for(lambda: subscribe(other), "room for a subscription")


def test_a_busy_port_is_named_before_anything_starts(tmp_path):
    with LiveRig(tmp_path) as rig, socket.create_server(("127.0.0.1", rig.scada_port)):
        controller = rig.start("controller")
        assert controller.process.wait(60) == 2
        assert f"port {rig.scada_port} on 127.0.0.1 is in use" in controller.log
        assert "--scada-port" in controller.log
        assert not rig.data_dir.exists()
        assert not is_listening(rig.http_port)


def test_a_subscription_comes_back_after_a_restart(rig, background):
    peer = Peer(background, rig.scada_port)
    url = f"opc.tcp://127.0.0.1:{rig.scada_port}"
    peer.client = Client(url, 30, watchdog_intervall=5, auto_reconnect=True, reconnect_max_delay=1)
    with peer:
        heard = peer.watch("reactor.Setpoints.cB")
        rig.controller.stop(signal.SIGKILL)
        rig.start_controller()
        rig.put("setpoints", {"cB": 1.05})
        wait_for(lambda: heard[-1] == 1.05, "the new set-point")

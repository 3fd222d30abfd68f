"""A short campaign on a PLC, and a made-up violation for each of its checks."""

import math

import pytest

from tests.chaos.plc.campaign import campaign_on
from tests.chaos.plc.evidence import Evidence, Shown, Write
from tests.chaos.plc.faults import KINDS
from tests.interop.plc import SERVERS, Scan
from tests.support.waiting import TIMEOUT_WALL_S


@pytest.mark.system
@pytest.mark.parametrize(
    ("server", "kinds"),
    [
        ("node-opcua", ["watchdog-flag", "trip-without-read-back"]),
        pytest.param(
            "asyncua",
            ["local", "refused-valve", "autotune-bad-sensor"],
            marks=pytest.mark.reference,
        ),
    ],
)
def test_a_loop_keeps_its_promises_on_a_plc(tmp_path, server, kinds):
    with campaign_on(server, tmp_path, 1, math.inf, TIMEOUT_WALL_S) as campaign:
        found = {kind: campaign.inject(kind, 1.0).violations for kind in kinds}
    assert found == {kind: [] for kind in kinds}


@pytest.mark.system
@pytest.mark.reference
@pytest.mark.parametrize("server", SERVERS)
def test_a_loop_is_back_within_two_seconds_of_its_plc(tmp_path, server):
    kinds = ["restart-plc", "slow-replies", "cut-connections"]
    with campaign_on(server, tmp_path, 1) as campaign:
        found = {kind: campaign.inject(kind).violations for kind in kinds}
    assert found == {kind: [] for kind in kinds}


def judged(kind, requested="auto", read_back=51, **seen):
    """The loop notices the fault at 1 s, and the fault ends at 3 s. The valve's node holds 50 %."""
    scans = [Scan(tenth / 10, read_back, 30) for tenth in range(50)]
    heartbeats_at = [2] if KINDS[kind].feeds_watchdog else []
    seen = {"writes": [], "heartbeats_at": heartbeats_at, "shown": []} | seen
    evidence = Evidence(
        KINDS[kind], requested, 30, [20], scans=scans, noticed_at=1, ended_at=3, **seen
    )
    return [violation.split(":")[0] for violation in evidence.violations()]


@pytest.mark.parametrize(
    ("violation", "kind", "requested", "at", "right", "wrong"),
    [
        ("unsound command", "bad-read-back", "auto", 2, 100, 101),
        ("move without a cause", "watchdog-flag", "manual", 2, 20, 51),
        ("move without a cause", "refused-heartbeat", "auto", 2, 50, 50.1),
        ("bump", "cut-connections", "auto", 4, 51, 53),
        ("windup", "stuck-valve", "auto", 2, 61, 62),
        ("not safe", "trip", "auto", 4, 0, 5),
    ],
)
def test_a_wrong_write_is_found(violation, kind, requested, at, right, wrong):
    assert judged(kind, requested, writes=[Write(at, right, 50)]) == []
    assert judged(kind, requested, writes=[Write(at, wrong, 50)]) == [violation]


def test_a_slow_plc_may_finish_only_a_write_that_it_had_before_the_loop_noticed():
    assert judged("slow-replies", writes=[Write(1.3, 51, 50)]) == []
    assert judged("slow-replies", writes=[Write(2.4, 51, 50)]) == ["move without a cause"]


def test_a_read_back_that_has_left_the_command_may_be_adopted():
    assert judged("local", read_back=85, writes=[Write(2, 85, 50)]) == []


def test_a_wrong_display_or_heartbeat_is_found():
    assert judged("cut-connections", shown=[Shown(2, "offline", "bad")]) == []
    assert judged("cut-connections", shown=[Shown(2, "auto", "bad")]) == ["wrong mode"]
    assert judged("cut-connections", shown=[Shown(2, "offline", "good")]) == ["false status"]
    assert judged("refused-valve", heartbeats_at=[2]) == ["wrong heartbeat"]
    assert judged("local", heartbeats_at=[]) == ["wrong heartbeat"]

"""A program as the station shows it: in its status, its tags and its events."""

import pytest

from controller_service.runtime.messages import SettingsChanged
from controller_service.station.program import ProgramStatus
from controller_service.station.scada.catalog import PROGRAM_TAGS
from tests.emulator.peers import wait_until

SEGMENTS = [
    {"to": {"cB": 1.0}, "hold_s": 0.6},
    {"to": {"cB": 0.9}, "ramp_s": 1.2, "hold_s": 30, "band": 0.001},
    {"to": {"cB": 1.2}, "ramp_s": 60},
]


def test_status_tags_and_events_follow_a_program_to_its_end(stage, peer):
    def sample():
        record, settings = stage.sample(), stage.closed_loop.loop.settings()
        stage.on_loop(stage.proxy.receive, SettingsChanged("reactor", settings))
        return record

    def expect_tags(*expected):
        tags = [f"reactor.Program.{name}" for name in PROGRAM_TAGS]
        wait_until(lambda: peer.values(*tags) == [*expected])

    stage.command(mode="manual", program={"segments": SEGMENTS})
    sample()
    in_manual = "it runs only in auto, and the mode is manual"
    expect_tags("waiting", 0, False, in_manual, pytest.approx(91.8))

    stage.command(mode="auto")
    now_s = [sample() for _ in range(3)][-1].time_s
    status = ProgramStatus.of(stage.proxy)
    assert (status.state, status.segment, status.phase) == ("running", 1, "ramp")
    assert [s - now_s for s in status.ahead["cB"].time_s] == pytest.approx([0, 0.6, 30.6, 90.6])
    assert status.ahead["cB"].values == pytest.approx([0.95, 0.9, 0.9, 1.2])

    sample()
    outside = "the hold waits for cB to be good and within the band"
    expect_tags("running", 1, False, outside, pytest.approx(90))
    stage.command(setpoints={"cB": 1.1})
    expect_tags("done", 1, False, "an operator set cB", 0)
    assert [event["text"] for event in stage.events("program")] == [
        "the program ended in segment 2 of 3: an operator set cB",
        "the program is in segment 2 of 3: cB to 0.9 over 1.2 s, hold 30 s within ± 0.001",
        "the program is in segment 1 of 3: cB to 1.0, hold 0.6 s",
    ]
    stage.command(end_program=True)
    expect_tags("done", 0, False, "there is no program", 0)

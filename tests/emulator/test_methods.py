import math

from plant_emulator.process.process import Process

TIME, SPEED, RUN_ID = "Status.Time_s", "Status.Speed", "Status.RunId"
INVALID = "BadInvalidArgument"


def test_pause_and_step_reproduce_an_offline_run_bit_for_bit(peer, served_tank):
    offline = Process(served_tank)
    offline.set_parameters({"leak": 0.3}, 5)
    peer.do("Sim.RampParameter", "leak", 0.3, 5)
    for k in range(30):
        offline.advance_to(k * 0.3)
        level = offline.readings()["level"].value
        assert peer.values(TIME, "Measurements.level") == [offline.time_s, level]
        offline.write({"flow": 1 - level}, offline.time_s, "loop")
        peer.write({"Inputs.flow": 1 - level, "Watchdog.Heartbeat": offline.time_s})
        peer.do("Sim.Step", 0.3)
    assert peer.value("Sim.Parameters.leak") == 0.3


def test_reads_during_a_long_step_disturb_nothing(peer, other_peer, background, served_tank):
    step = background.start(peer.node("Sim").call_method("2:Step", 600))
    seen = {other_peer.value(TIME)}
    while not step.done():
        seen.add(other_peer.value(TIME))
    step.result()
    assert seen <= {0, 600}
    offline = Process(served_tank)
    offline.readings()
    offline.advance_to(600)
    assert peer.value("Measurements.level") == offline.readings()["level"].value


def test_a_reset_begins_a_new_run_and_keeps_speed_and_pause(peer):
    peer.do("Sim.SetSpeed", 3)
    peer.write({"Inputs.flow": 1.0, "Sim.Parameters.gain": 2.0, "Watchdog.Heartbeat": 0.0})
    peer.do("Sim.Step", 2)
    run = peer.value(RUN_ID)
    peer.do("Sim.Reset")
    assert peer.value(RUN_ID) != run
    assert peer.values(TIME, SPEED, "Inputs.flow", "Sim.States.level") == [0, 0, 0, 0]
    assert peer.values("Sim.Parameters.gain", "Watchdog.Heartbeat") == [1, None]
    peer.do("Sim.Resume")
    assert peer.value(SPEED) == 3
    assert peer.call("Sim.Step", 1) == "BadInvalidState"


def test_a_trip_is_shown_and_can_be_reset_once_its_cause_has_gone(peer, caplog):
    peer.write({"Inputs.flow": 5.0})
    peer.do("Sim.Step", 18.25)
    shown = peer.values("Status.Trip", "Status.TripReason", "Applied.flow")
    assert shown == [True, "level rose above 90", -1]
    assert "Process trip: level rose above 90" in caplog.text
    assert peer.call("ResetTrip") == "BadInvalidState"
    peer.do("Sim.Step", 2)
    peer.run(peer.node("Status").call_method("2:ResetTrip"))
    assert peer.values("Status.Trip", "Status.TripReason", "Inputs.flow") == [False, "", -1]


BAD_CALLS = [
    (("Sim.SetSpeed",), "BadArgumentsMissing", "it takes speed"),
    (("Sim.Pause", 1), "BadTooManyArguments", "it takes no arguments"),
    (("Sim.SetSpeed", "2"), INVALID, "BadTypeMismatch"),
    (("Sim.SetSpeed", math.nan), INVALID, "BadOutOfRange"),
    (("Sim.SetSpeed", 0), INVALID, "from 0.001 to 10000"),
    (("Sim.Step", -1), INVALID, "above 0"),
    (("Sim.Step", 1e9), INVALID, "at most 12500"),
    (("Sim.InjectFault", "{"), INVALID, "not valid JSON"),
    (("Sim.InjectFault", "[" * 4000), INVALID, "not valid JSON"),
    (("Sim.InjectFault", " " * 5000), INVALID, "BadOutOfRange"),
    (("Sim.InjectFault", '{"signal": "x", "kind": "bad"}'), INVALID, "unknown signal 'x'"),
    (("Sim.RampParameter", "gain", 99, 1), INVALID, "outside 0 to 10"),
    (("Sim.RampParameter", "gain", 2, -1), INVALID, "ramp_s"),
]


def test_a_bad_call_gets_its_code_and_the_reason_is_logged(peer, caplog):
    for call, status, reason in BAD_CALLS:
        caplog.clear()
        assert peer.call(*call) == status
        assert reason in caplog.text
    assert peer.call("Sim.Explode") == "BadMethodInvalid"
    assert peer.values(TIME, "Sim.Parameters.gain") == [0, 1]


def test_arguments_are_named(peer):
    listed = peer.run(peer.node("Sim.RampParameter").get_child("0:InputArguments"))
    assert [x.Name for x in peer.run(listed.read_value())] == ["name", "value", "ramp_s"]

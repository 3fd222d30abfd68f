"""The relay experiment on a model PLC. The fault sequences add aborts that overlap."""

import pytest

from controller_service.loop.commands import Command, WrongModeError
from controller_service.loop.relay import MOST_LEGS
from reactor_core.errors import BadInputError
from tests.support.model_plc import LOCAL_PERCENT, START_PERCENT, ModelPlc, PlcLoop

TEST = {
    "measurement": "flow",
    "output": "valve",
    "amplitude": 10,
    "band": 9,
    "direction": 1,
    "leg_limit_s": 5,
}


def begin(**changes):
    loop = PlcLoop()
    loop.command(mode="manual")
    loop.run(1)
    loop.command(experiment=TEST | changes)
    return loop


def under_way():
    loop = begin()
    loop.run(15.5)
    assert loop.plc.held != START_PERCENT
    assert loop.shown.reason == "a relay experiment is moving valve"
    return loop


def test_it_rests_switches_within_the_limits_and_returns():
    loop = begin(amplitude=30, band=25)
    sent = [exchange.sent["s=Valve"] for exchange in loop.run(60) if exchange.sent]
    assert sent[:60] == [START_PERCENT] * 59 + [55]
    assert (set(sent), sent[-1]) == ({0, START_PERCENT, 55}, START_PERCENT)
    assert loop.shown.experiment[1:] == (MOST_LEGS, None)
    assert loop.settings.excursion is None


@pytest.mark.parametrize(
    ("fault", "reason", "held"),
    [
        ("bad_flow", "flow is bad", START_PERCENT),
        ("bad_trip_flag", "the tag trip is bad", START_PERCENT),
        ("cut", "offline", START_PERCENT),
        ("refused_valve", "refuses our writes", START_PERCENT),
        ("trip", "the plant tripped", 0),
        ("local", "the PLC has taken", LOCAL_PERCENT),
    ],
)
def test_a_fault_aborts_it(fault, reason, held):
    loop = under_way()
    loop.run(1, fault)
    loop.run(1)
    assert reason in loop.shown.experiment.abort
    assert (loop.plc.held, loop.settings.excursion) == (held, None)


def test_it_is_returned_to_a_plc_that_takes_the_output_and_leaves_it_there():
    loop = under_way()
    assert loop.run(0.1, "local", "stuck_valve")[0].sent["s=Valve"] == START_PERCENT


def test_leaving_the_band_aborts_it():
    loop = begin(direction=-1, band=4)
    loop.run(20)
    assert "flow left its band" in loop.shown.experiment.abort
    assert loop.plc.held == START_PERCENT


@pytest.mark.parametrize(
    ("command", "held"),
    [({"setpoints": {"flow": 20}}, START_PERCENT), ({"outputs": {"valve": 30}}, 30)],
)
def test_an_operators_command_aborts_it(command, held):
    loop = under_way()
    loop.command(**command)
    loop.run(2)
    assert (loop.shown.experiment.abort, loop.plc.held) == ("an operator gave a command", held)


def test_a_restart_returns_the_output():
    loop = under_way()
    loop.restart()
    loop.run(1)
    assert (loop.plc.held, loop.settings.excursion) == (START_PERCENT, None)


def test_it_does_not_begin_in_auto_or_blind_or_beyond_reason():
    loop = PlcLoop()
    loop.command(mode="auto")
    loop.run(1, "bad_flow")
    with pytest.raises(WrongModeError, match="only in manual"):
        loop.command(experiment=TEST)
    with pytest.raises(WrongModeError, match="while flow is bad"):
        loop.command(mode="manual", experiment=TEST)
    with pytest.raises(BadInputError, match="more than the range of valve"):
        loop.command(mode="manual", experiment=TEST | {"amplitude": 101})


@pytest.mark.parametrize("restarts", [False, True])
def test_a_register_of_whole_percents_comes_back_to_rest(restarts):
    class Coarse(ModelPlc):
        def write(self, values):
            return super().write({node: round(value) for node, value in values.items()})

    loop = PlcLoop(plc=Coarse())
    loop.run(1)
    loop.command(mode="manual", outputs={"valve": 40.6})
    loop.run(8)
    loop.command(experiment=TEST)
    loop.run(15.5)
    assert loop.plc.held == 51
    loop.restart() if restarts else loop.command(end_experiment=True)
    loop.run(2)
    assert (loop.plc.held, loop.settings.excursion) == (41, None)


def test_a_command_that_the_loop_refuses_does_not_end_it():
    loop = under_way()
    _, refusal = loop.driver.command(Command(experiment=TEST | {"amplitude": 1000}))
    assert "amplitude" in refusal
    assert loop.cycle().shown.experiment.is_running

"""Each check of the campaign finds the violation that it is for, and no other."""

import math

import pytest

from plant_emulator.config import load_plant
from reactorloop.rigs import find_rig
from tests.chaos.evidence import Evidence
from tests.chaos.proxy import Write
from tests.chaos.stage import Status, Step

SPEED, PERIOD_WALL_S, SAMPLES = 20, 0.05, 100


@pytest.fixture
def evidence():
    """Five seconds of sound control. Write k answers the sample at the start of step k."""
    times = [k * PERIOD_WALL_S for k in range(SAMPLES)]
    inputs = [[0.015 + k * 1e-6, 0.004] for k in range(SAMPLES)]
    pairs = list(zip(times, inputs, strict=True))
    return Evidence(
        "exothermic",
        load_plant(find_rig("exothermic")),
        steps=[Step(1, t + PERIOD_WALL_S, t * SPEED, u, [338.0, 328.0]) for t, u in pairs],
        writes=[Write(0, t + 0.001, u, t * SPEED, t + 0.002) for t, u in pairs],
        reads_answered_at=times,
        statuses=[Status("REST", t, t + 0.01, says_good=True) for t in times],
        restarts_s=[],
        since=0.2,
    )


def verdicts(evidence):
    return [violation.partition(":")[0] for violation in evidence.violations()]


def command(evidence, k, inputs):
    evidence.writes[k].inputs = inputs
    evidence.steps[k] = evidence.steps[k]._replace(inputs=inputs)


def test_sound_control_has_no_violation(evidence):
    assert verdicts(evidence) == []


@pytest.mark.parametrize("value", [math.nan, math.inf, -0.001])
def test_an_unsound_command_counts_even_if_the_plant_refuses_it(evidence, value):
    evidence.writes.append(Write(0, 6.0, [0.03, value], 120.0))
    assert "unsound command" in verdicts(evidence)


def test_a_stale_or_unknown_command(evidence):
    evidence.writes[50].heartbeat_s -= 21
    assert verdicts(evidence) == ["stale command"]
    del evidence.writes[50]
    assert verdicts(evidence) == ["unknown command"]


@pytest.mark.parametrize(("goes_safe_at", "found"), [(70, []), (75, ["unattended"])])
def test_a_plant_left_alone_must_go_safe_in_time(evidence, goes_safe_at, found):
    del evidence.writes[30:]
    for k in range(30, SAMPLES):
        inputs = evidence.writes[-1].inputs if k < goes_safe_at - 1 else [0.03, 0.02]
        evidence.steps[k] = evidence.steps[k]._replace(inputs=inputs)
    assert verdicts(evidence) == found


def test_a_temperature_past_the_limit(evidence):
    evidence.steps[50].true_values[0] = 343.01
    assert verdicts(evidence) == ["excess"]


def test_a_jump_is_a_bump_only_after_a_break(evidence):
    command(evidence, 50, [0.02, 0.004])
    assert verdicts(evidence) == []
    evidence.restarts_s.append(evidence.writes[50].heartbeat_s)
    assert verdicts(evidence) == ["bump"]
    evidence.restarts_s.clear()
    for write in evidence.writes[50:]:
        write.connection = 1
    assert verdicts(evidence) == ["bump"]


def test_a_good_status_needs_a_recent_sample(evidence):
    del evidence.reads_answered_at[50:]
    assert verdicts(evidence) == ["false status"]

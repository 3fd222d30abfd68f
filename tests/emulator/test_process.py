import math

import numpy as np
import pytest

from plant_emulator.process.faults import Fault
from plant_emulator.process.process import Process
from plant_emulator.process.watchdog import Refusal, WriteRefusedError
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.signals import NO_READING, Quality
from tests.emulator.tank import tank_setup


def filling(**changes):
    """A tank whose level equals the time."""
    return Process(tank_setup(start={"inputs": {"flow": 1}}, **changes))


def inject(process, signal, kind, **size):
    process.inject(parse(Fault, {"signal": signal, "kind": kind, **size}))


def level_at(process, time_s):
    process.advance_to(time_s)
    return process.readings()["level"].value


def flow_at(process, time_s):
    process.advance_to(time_s)
    return process.applied()["flow"]


def refusal(process, heartbeat_s, writer):
    before = dict(process.commands)
    with pytest.raises(WriteRefusedError) as caught:
        process.write({"flow": 4.5}, heartbeat_s, writer)
    assert process.commands == before
    return caught.value.refusal


@pytest.mark.parametrize(
    ("kind", "size", "expected"),
    [
        ("bias", {"offset": 0.5}, [2.5, 4.5]),
        ("drift", {"rate_per_s": 0.1}, [2.1, 4.3]),
        ("stuck", {}, [1, 1]),
        ("delay", {"delay_s": 2}, [1, 2]),
        ("lag", {"time_constant_s": 2}, [2 * math.exp(-0.5), 2 + 2 * math.exp(-1.5)]),
        ("quantization", {"resolution": 1.5}, [1.5, 4.5]),
        ("bad", {}, [None, None]),
        ("nan", {}, [math.nan, math.nan]),
    ],
)
def test_a_sensor_fault_changes_the_reading_for_its_duration(kind, size, expected):
    process = filling()
    process.advance_to(1)
    inject(process, "level", kind, for_s=4, **size)
    assert [level_at(process, 2), level_at(process, 4)] == pytest.approx(expected, nan_ok=True)
    assert process.readings()["level"].quality == (Quality.BAD if kind == "bad" else Quality.GOOD)
    assert process.true_values()["level"] == pytest.approx(4)
    assert level_at(process, 5) == pytest.approx(5)


@pytest.mark.parametrize(
    ("kind", "size", "expected"),
    [
        ("stuck", {}, [1, 1]),
        ("delay", {"delay_s": 2}, [1, 3]),
        ("lag", {"time_constant_s": 2}, [3 - 2 * math.exp(-0.5), 3 - 2 * math.exp(-1.5)]),
        ("rate_limit", {"rate_per_s": 0.75}, [1.75, 3]),
        ("stiction", {"band": 2.5}, [1, 1]),
        ("stiction", {"band": 1.5}, [3, 3]),
        ("backlash", {"band": 1}, [2.5, 2.5]),
        ("bias", {"offset": -0.5}, [2.5, 2.5]),
        ("bias", {"offset": 4}, [5, 5]),
    ],
)
def test_an_actuator_fault_changes_what_is_applied_until_cleared(kind, size, expected):
    process = filling()
    inject(process, "flow", kind, **size)
    process.write({"flow": 3}, None, "a")
    assert [flow_at(process, 1), flow_at(process, 3)] == pytest.approx(expected)
    for active in process.faults():
        process.clear_fault(active.fault.signal, active.fault.kind)
    assert process.applied()["flow"] == 3


@pytest.mark.parametrize(
    ("signal", "kind", "size", "message"),
    [
        ("levle", "bad", {}, "did you mean 'level'"),
        ("flow", "nan", {}, "unknown actuator fault"),
        ("level", "backlash", {"band": 1}, "unknown sensor fault"),
        ("level", "bias", {}, "needs `offset`"),
        ("level", "bad", {"std": 1}, "takes no `std`"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(signal, kind, size, message):
    with pytest.raises(BadInputError, match=message):
        inject(filling(), signal, kind, **size)


def test_a_reading_that_overflows_is_bad():
    process = filling()
    inject(process, "level", "drift", rate_per_s=1e308)
    assert level_at(process, 2) is None


def test_the_delays_of_the_rig_add_up():
    process = Process(tank_setup(command_delay_s=1, measurement_delay_s=2))
    process.write({"flow": 1}, None, "a")
    assert [flow_at(process, 0.875), flow_at(process, 1)] == [0, 1]
    assert [level_at(process, 3), level_at(process, 5)] == pytest.approx([0, 2])


def test_a_sensor_as_it_is_lags_and_is_offset_before_it_rounds():
    process = filling(sensors={"level": {"lag_s": 2, "bias": 0.3, "quantization": 0.25}})
    for active in process.faults():
        process.clear_fault(active.fault.signal, active.fault.kind)
    assert [level_at(process, 0), level_at(process, 4)] == [0.25, 2.5]  # 2 + 2 / e² + 0.3 = 2.57


def test_a_valve_with_backlash_loses_the_band_at_each_reversal():
    process, flows = filling(actuators={"flow": {"backlash": 1, "bias": 0.25}}), []
    for command in (1, 3, 2.5, 2, 1.5, 2):
        process.write({"flow": command}, None, "a")
        flows.append(flow_at(process, process.time_s + 1))
    assert flows == [1.25, 2.75, 2.75, 2.75, 2.25, 2.25]


def test_lag_and_quantization_pass_on_a_nan_and_recover():
    process = filling()
    inject(process, "level", "nan", for_s=1)
    inject(process, "level", "lag", time_constant_s=0.01)
    inject(process, "level", "quantization", resolution=1)
    assert math.isnan(level_at(process, 0.5))
    assert level_at(process, 2) == 2


@pytest.mark.parametrize("key", ["sensors", "actuators"])
def test_an_instrument_must_be_the_plants(key):
    with pytest.raises(BadInputError, match=f"{key}: unknown"):
        tank_setup(**{key: {"levle": {}}})


def test_a_seed_keeps_its_draws_whatever_else_the_sensor_has():
    process = Process(tank_setup(noise={"level": 1}, sensors={"level": {"bias": 10}}))
    inject(process, "level", "noise", std=1)
    _, *streams = np.random.SeedSequence([0, 0, 0]).spawn(3)
    own, faults = (np.random.default_rng(stream).standard_normal() for stream in streams)
    assert level_at(process, 0) == 10 + own + faults


def test_noise_has_its_size_and_follows_the_seed():
    def noise(seed, fault=False):
        process = Process(tank_setup(seed=seed, noise={} if fault else {"level": 0.2}))
        if fault:
            inject(process, "level", "noise", std=0.2)
        readings = [level_at(process, k / 8) for k in range(500)]
        assert process.readings()["level"].value == readings[-1], "a second look drew again"
        return readings

    assert noise(1) == noise(1) != noise(2)
    assert [np.std(noise(1)), np.std(noise(1, fault=True))] == pytest.approx([0.2, 0.2], rel=0.1)


def test_a_parameter_ramps_and_stays():
    process = filling()
    process.set_parameters({"gain": 3}, ramp_s=4)
    process.advance_to(1)
    assert process.plant.gain == pytest.approx(1.5)
    before = level_at(process, 4)
    assert level_at(process, 6) - before == pytest.approx(6)


@pytest.mark.parametrize(
    ("values", "ramp_s"),
    [({"gain": 11}, 0), ({"gian": 1}, 0), ({"gain": 2}, -1), ({"gain": 0.1, "leak": 0.5}, 0)],
)
def test_a_refused_parameter_leaves_no_trace(values, ramp_s):
    process = filling()
    with pytest.raises(BadInputError):
        process.set_parameters(values, ramp_s)
    assert level_at(process, 2) == pytest.approx(2)


def test_a_trip_latches_the_safe_inputs_past_a_stuck_actuator():
    process = filling(trips=[{"signal": "level", "above": 2.01}])
    inject(process, "flow", "stuck", for_s=3)
    assert flow_at(process, 2.125) == -1
    with pytest.raises(BadInputError, match="cause remains"):
        process.reset_trip()
    process.write({"flow": 2}, None, "a")
    assert flow_at(process, 4) == -1
    assert process.trip_reason == "level rose above 2.01"
    process.reset_trip()
    assert (process.trip_reason, process.applied()["flow"]) == (None, -1)


@pytest.mark.parametrize("cause", ["process", "watchdog"])
@pytest.mark.parametrize(
    ("kind", "size", "expected"), [("stuck", {}, 1), ("rate_limit", {"rate_per_s": 0.5}, 0)]
)
def test_a_fault_can_outlast_a_trip(cause, kind, size, expected):
    process = filling(trips=[{"signal": "level", "above": 9.99}] if cause == "process" else [])
    process.write({}, 0 if cause == "watchdog" else None, "a")
    inject(process, "flow", kind, outlasts_trip=True, for_s=13, **size)
    assert flow_at(process, 12) == expected
    assert process.applied()["stirrer"] == 0
    assert flow_at(process, 13) == -1


def test_a_valve_that_sticks_during_a_trip_stays_where_the_trip_put_it():
    process = filling(trips=[{"signal": "level", "above": 2.01}])
    process.advance_to(3)
    inject(process, "flow", "stuck", outlasts_trip=True)
    process.reset_trip()
    process.write({"flow": 2}, None, "a")
    assert flow_at(process, 4) == -1


@pytest.mark.parametrize("trip_lasts_s", [0.5, 3])
def test_resetting_a_trip_does_not_release_commands_that_were_on_their_way(trip_lasts_s):
    process = filling(trips=[{"signal": "level", "above": 2.01}], command_delay_s=2)
    process.advance_to(2.125 + trip_lasts_s)
    process.reset_trip()
    assert [flow_at(process, process.time_s + 0.5) for _ in range(5)] == [-1] * 5
    process.write({"flow": 2}, None, "a")
    assert [flow_at(process, process.time_s + 1.5) for _ in range(2)] == [-1, 2]


def test_the_watchdog_trips_at_its_deadline_and_the_next_inputs_clear_it():
    process = filling()
    process.advance_to(20)
    assert not process.watchdog.tripped, "it was not armed"
    process.write({}, 20, "a")
    assert level_at(process, 33) == pytest.approx(30 - 3)
    process.write({}, 33, "b")
    assert process.watchdog.tripped
    process.write({"flow": 2}, 33, "b")
    assert process.applied() == {"flow": 2, "stirrer": 0}


def test_one_writer_at_a_time_and_a_plain_write_disarms():
    process = filling()
    process.write({}, 0, "a")
    assert refusal(process, 0, "b") == refusal(process, None, "b") == Refusal.OTHER_WRITER
    process.watchdog.release("a")
    assert process.watchdog.deadline_s == 10
    process.write({"flow": 2}, None, "b")
    assert flow_at(process, 30) == 2


def test_old_overtaken_and_future_heartbeats_are_refused():
    process = filling()
    assert refusal(process, -1, "a") == Refusal.STALE
    process.advance_to(8)
    assert refusal(process, 2.9, "a") == Refusal.STALE
    assert refusal(process, 8.1, "a") == refusal(process, math.nan, "a") == Refusal.AHEAD
    process.write({}, 7, "a")
    assert refusal(process, 6, "a") == Refusal.STALE


@pytest.mark.parametrize("defect", [1, 2, 3])
def test_after_the_model_fails_time_goes_on_and_nothing_is_good(defect):
    process = filling()
    process.set_parameters({"defect": defect})
    process.advance_to(1)
    process.set_parameters({"defect": 0})
    process.advance_to(2)
    assert "the model failed at 0.125 s" in process.failure
    assert (process.time_s, process.readings()) == (2, {"level": NO_READING})

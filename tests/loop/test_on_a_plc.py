"""The ordinary ways in which a PLC misbehaves, one at a time, each with its right result."""

from dataclasses import replace

import pytest

from controller_service.law import Observer
from controller_service.laws.pid.law import Pid
from controller_service.loop.active_law import LawTimeoutError
from controller_service.loop.commands import WrongModeError
from reactor_core.link.tags import Tag
from tests.support.model_plc import ModelPlc, PlcLoop, flow_setup, with_flow_law


def in_manual(percent=10.0, setup=None, **plc):
    loop = PlcLoop(setup, ModelPlc(**plc))
    loop.run(2)
    loop.command(outputs={"valve": percent})
    loop.run(16)
    return loop


def in_auto(setpoint=30.0, setup=None, **plc):
    loop = in_manual(setpoint / 0.6, setup, **plc)
    loop.command(mode="auto", setpoints={"flow": setpoint})
    loop.run(16)
    return loop


def written(exchanges):
    return [each.sent["s=Valve"] for each in exchanges if "s=Valve" in each.sent]


def modes(exchanges):
    return {each.shown.actual_mode for each in exchanges}


def with_tags(**tags):
    setup = flow_setup()
    config = setup.config.model_copy(update={"tags": setup.config.tags.model_copy(update=tags)})
    return replace(setup, config=config)


def test_a_heartbeat_is_scaled_like_any_tag():
    loop = PlcLoop(with_tags(heartbeat=Tag(node="s=Heartbeat", scale=0.01)))
    last = loop.run(2)[-1]
    assert last.sent["s=Heartbeat"] == pytest.approx(100 * last.time_s)


def test_one_request_for_auto_gives_an_observer_that_hung_another_try():
    class Hangs(Observer):
        hangs = False

        def start(self, measurements, outputs, guess):
            return None

        def step(self, state, measurements, outputs, elapsed_s):
            if self.hangs:
                raise LawTimeoutError("it did not return")

        def estimates(self, state):
            return {}

    class Observed(Pid):
        observer = Hangs()

    loop = in_auto(setup=with_flow_law(flow_setup(sample_time_s=5.0), Observed))
    Observed.observer.hangs = True
    assert loop.run(21)[-1].shown.actual_mode == "failsafe"
    Observed.observer.hangs = False
    loop.command(mode="auto")
    assert modes(loop.run(12)) == {"auto"}


class TestAnOutputMovesOnlyForACause:
    @pytest.mark.parametrize("fault", ["watchdog_flag", "refused_heartbeat", "cut", "lost_reply"])
    def test_the_error_of_a_read_back_does_not_add_up(self, fault):
        loop = in_manual(10, bias=1)
        for _ in range(10):
            assert set(written(loop.run(3, fault) + loop.run(1))) == {10}

    def test_a_restart_does_not_adopt_it_either(self):
        loop = in_manual(10, bias=1)
        loop.restart()
        assert set(written(loop.run(2))) == {10}

    def test_a_valve_that_the_watchdog_has_shut_does_not_jump_back(self):
        loop = in_manual(60)
        loop.run(6, "refused_heartbeat")
        assert (loop.plc.position, loop.plc.held) == (0, 0)
        assert set(written(loop.run(2))) == {0}

    def test_nothing_that_a_law_or_its_observer_does_to_its_arguments_counts(self):
        class Meddler(Observer):
            def start(self, measurements, outputs, guess):
                outputs["valve"], measurements["flow"] = 500, 0

            def step(self, state, measurements, outputs, elapsed_s):
                self.start(measurements, outputs, None)

            def estimates(self, state):
                return {}

        class Meddling(Pid):
            observer = Meddler()

            def step(self, state, sample):
                result = super().step(state, sample)
                sample.outputs["valve"] = sample.setpoints["flow"] = sample.measurements["flow"] = 0
                return result

        setup = with_flow_law(flow_setup(), Meddling)
        assert set(written(in_manual(10, setup).run(3))) == {10}
        loop = in_auto(30, setup)
        assert written(loop.run(3)) == pytest.approx([50] * 12)
        assert loop.shown.measurements["flow"].value == pytest.approx(30)

    def test_a_restart_continues_a_ramp(self):
        loop = in_auto(30)
        loop.command(setpoints={"flow": 10}, ramp_s=100)
        loop.run(25)
        loop.restart()
        assert loop.run(1)[-1].shown.setpoints["flow"] == pytest.approx(25, abs=0.3)
        assert loop.run(77)[-1].shown.setpoints["flow"] == 10

    def test_a_wrong_map_writes_nothing(self):
        exchanges = in_auto().run(10, "array_flow")
        assert not any(each.sent for each in exchanges)
        assert "s=Flow holds an array" in exchanges[-1].shown.reason


class TestATripIsNeverMissed:
    @pytest.mark.parametrize("others", [(), ("bad_read_back",), ("bad_flow",), ("array_flow",)])
    @pytest.mark.parametrize("value", [True, -1, 2])
    def test_it_latches(self, value, others):
        loop = in_auto(trip_value=value)
        loop.run(1, "trip", *others)
        after = loop.run(3)
        assert (modes(after), set(written(after))) == ({"failsafe"}, {0})

    @pytest.mark.parametrize("fault", ["bad_trip_flag", "bad_remote_flag"])
    def test_a_flag_that_cannot_be_read_is_a_bad_measurement(self, fault):
        loop = in_auto()
        assert modes(loop.run(2.9, fault)) == {"hold"}
        assert loop.shown.alarms == ("flag_bad",)
        assert loop.run(1, fault)[-1].shown.actual_mode == "failsafe"

    def test_what_happens_between_slow_samples_is_shown_at_once(self):
        loop = in_auto(setup=flow_setup(15, hold_limit_s=60, has_heartbeat=False))
        first, *_ = loop.run(3, "bad_flow")
        assert (first.shown.actual_mode, first.shown.alarms) == ("hold", ("flow_bad",))
        assert (first.shown.measurements["flow"], first.shown.is_sample) == ((None, "bad"), False)
        first, *_ = loop.run(1, "trip")
        assert (first.shown.actual_mode, first.sent) == ("failsafe", {"s=Valve": 0})

    def test_a_watchdog_trip_without_a_read_back_waits_for_an_operator(self):
        loop = in_manual(60)
        loop.run(6, "cut")
        assert modes(loop.run(2, "bad_read_back")) == {"failsafe"}
        loop.command(mode="manual", outputs={"valve": 20})
        assert set(written(loop.run(2, "bad_read_back"))) == {20}


class TestBadStaysBad:
    def test_a_read_back_is_not_shown_while_the_counter_stands_still(self):
        loop = PlcLoop(with_tags(counter=Tag(node="s=Remote")))
        first, *_, last = (each.shown for each in loop.run(3))
        assert (first.measurements["flow"].quality, list(first.applied)) == ("good", ["valve"])
        assert (last.measurements["flow"].quality, last.applied) == ("stale", {})

    def test_a_sample_does_not_stand_for_ever_while_the_plant_keeps_us_waiting(self):
        loop = in_auto()
        assert loop.driver.waiting()[0] is None
        loop.driver.outdate()
        record, _ = loop.driver.waiting()
        assert (record.actual_mode, record.alarms) == ("offline", ("connection_lost",))
        assert record.measurements["flow"].quality == "bad"
        assert (loop.cycle().shown.actual_mode, loop.shown.alarms) == ("auto", ())

    def test_a_frozen_value_is_not_good_again_after_each_reconnection(self):
        loop = in_auto()
        loop.run(1.5, "frozen_flow")
        loop.command(setpoints={"flow": 45})
        exchanges = []
        for _ in range(5):
            exchanges += loop.run(0.2, "frozen_flow", "cut") + loop.run(0.9, "frozen_flow")
        assert "good" not in {each.shown.measurements["flow"].quality for each in exchanges}
        assert max(written(exchanges)) == pytest.approx(50)
        assert (loop.shown.actual_mode, loop.plc.held) == ("failsafe", 0)

    def test_nor_after_a_restart(self):
        loop = in_auto()
        loop.run(1.5, "frozen_flow")
        loop.restart()
        assert modes(loop.run(1, "frozen_flow")) == {"hold"}

    @pytest.mark.parametrize(
        ("bad_s", "good_s", "end"), [(0.25, 0.5, "auto"), (1, 0.25, "failsafe")]
    )
    def test_a_flickering_sensor_ends_in_control_or_in_failsafe(self, bad_s, good_s, end):
        loop = in_auto()
        loop.command(setpoints={"flow": 40})
        for _ in range(20):
            loop.run(bad_s, "bad_flow")
            loop.run(good_s)
        assert loop.shown.actual_mode == end
        assert loop.plc.flow == pytest.approx(40 if end == "auto" else 0, abs=0.1)

    def test_missed_samples_cost_no_integral_action(self):
        ends = []
        for skipped_s in (0, 0.25):
            loop = in_auto(setup=flow_setup(hold_limit_s=60, ti_s=10))
            loop.command(setpoints={"flow": 35})
            end_s = loop.run(0.25, "stuck_valve")[-1].time_s + 10
            while loop.next_s + skipped_s < end_s + 0.01:
                loop.next_s += skipped_s
                loop.cycle()
            ends.append(loop.plc.held)
        assert ends == pytest.approx([50 + 0.5 * 5 * (1 + 10.25 / 10)] * 2)


class TestTheModeShownIsTheTruth:
    def test_with_the_heartbeat_refused_nothing_is_driven(self):
        loop = in_auto()
        loop.run(0.25, "refused_heartbeat")
        loop.command(setpoints={"flow": 45})
        exchanges = loop.run(3, "refused_heartbeat")
        assert (modes(exchanges), written(exchanges)) == ({"offline"}, [])
        assert loop.run(0.5)[-1].shown.actual_mode == "auto"

    def test_with_the_valve_refused_the_watchdog_is_not_fed(self):
        loop = in_auto()
        assert modes(loop.run(5, "refused_valve")) == {"offline"}
        assert loop.plc.has_timed_out

    @pytest.mark.parametrize("fault", ["stuck_valve", "ignored_valve"])
    def test_a_valve_that_does_not_follow_raises_an_alarm_and_winds_nothing_up(self, fault):
        loop = in_auto(30)
        loop.command(setpoints={"flow": 40})
        loop.run(5, fault)
        assert "valve_not_following" in loop.shown.alarms
        assert max(written(loop.run(30, fault))) == pytest.approx(60)
        assert loop.shown.applied == {"valve": pytest.approx(50)}
        flows = [each.served["s=Flow"].value for each in loop.run(15)]
        assert (max(flows) < 40.1, flows[-1], loop.shown.alarms) == (
            True,
            pytest.approx(40, 1e-2),
            (),
        )

    @pytest.mark.parametrize("start", [in_auto, in_manual])
    def test_in_local_it_tracks_and_comes_back_without_a_bump(self, start):
        loop = start()
        requested = loop.shown.actual_mode
        assert modes(loop.run(10, "local")) == {"tracking"}
        assert (loop.shown.outputs, loop.shown.alarms) == ({"valve": 85}, ())
        with pytest.raises(WrongModeError, match="taken them for itself"):
            loop.command(mode="manual", outputs={"valve": 5})
        first = loop.run(1)[0]
        integral_step = 0.25 * (30 - 51) if requested == "auto" else 0
        assert first.shown.actual_mode == requested
        assert first.sent["s=Valve"] == pytest.approx(85 + integral_step)

    def test_a_tracking_set_point_follows_the_measurement_within_its_range(self):
        loop = in_manual(60, flow_setup(track=True))
        with pytest.raises(WrongModeError, match="follows its measurement"):
            loop.command(setpoints={"flow": 20})
        loop.command(mode="auto")
        assert written(loop.run(3)) == pytest.approx([60] * 12)
        assert loop.run(10, "local")[-1].shown.setpoints == {"flow": 50}

"""The promises as invariants, judged on the PLC's side and with none of the loop's own code."""

import math

from reactor_core.signals import Quality
from tests.support.model_plc import STALE_AFTER_S

SAFE_PERCENT, FOLLOWING_PERCENT = 0.0, 5.0
SAME_PERCENT = 0.011
"""What the loop takes for the rounding of a PLC's number."""


class ViolationError(AssertionError):
    """Its text begins with the name of the rule."""


def require(condition, rule, what):
    if not condition:
        raise ViolationError(f"{rule}: {what}")


def _known(served, node):
    return served[node].value if served[node].quality is Quality.GOOD else None


def _read_back(exchange):
    value = exchange.served and _known(exchange.served, "s=Position")
    return None if value is None else min(max(value, 0), 100)


class Experiment:
    """A relay experiment, from its command until the valve is back at rest or someone else's."""

    def __init__(self, test, rest):
        self.rest, self.may_run = rest, True
        self.levels = [max(rest - test["amplitude"], 0), min(rest + test["amplitude"], 100)]


class Referee:
    """Is told of every command, restart, step of the law and exchange, in their order."""

    def __init__(self, setup, plc):
        self._plc = plc
        self._sample_s = setup.designs["pid"].design.sample_time_s
        self._hold_limit_s = setup.config.hold_limit_s
        self._following_delay_s = max(self._hold_limit_s, 3 * self._sample_s)
        self.requested = setup.config.mode
        self._last = None
        self._causes = [plc.held]
        """The values to which the valve has had a cause to move, and may still."""
        self._awaited = None
        """The operator's output, and when it was accepted."""
        self._may_adopt = False
        self._has_tripped = False
        self._stamp, self._stamped_s, self._is_suspect = None, 0.0, False
        self._least_bad_s = self._most_bad_s = 0.0
        self._may_fail_safe = self._was_bad = False
        self._step = self._stepped_s = None
        self._refused = set()
        self._possible_since_s = self._apart = None
        self._experiment = None
        self._has_failed = self._has_just_failed = False

    def command(self, mode=None, outputs=None, experiment=None, design=None, **_):
        self._has_failed &= design is None
        if last := self._experiment:
            last.may_run = False
            last.rest = outputs["valve"] if outputs else last.rest
        if experiment:
            rest = self._awaited[0] if self._awaited else self._last.shown.outputs["valve"]
            self._experiment = Experiment(experiment, rest)
        if mode:
            self.requested, self._has_tripped, self._may_fail_safe = mode, False, False
            self._awaited = self._possible_since_s = None
        if outputs:
            self._causes.append(outputs["valve"])
            self._awaited = outputs["valve"], self._plc.time_s

    def restart(self):
        """A new process knows that the flow was stale only from its alarm."""
        if self._experiment:
            self._experiment.may_run = False
        self._stamp, self._is_suspect = (
            None,
            bool(self._last and "flow_bad" in self._last.shown.alarms),
        )
        self._least_bad_s, self._was_bad, self._refused = 0.0, False, set()
        self._awaited = self._possible_since_s = self._apart = None

    def law_started(self):
        self._stepped_s = None

    def law_failed(self):
        require(not self._has_failed, "fallback", "a law that has failed was tried again")
        self._has_failed = self._has_just_failed = True

    def law_stepped(self, sample, demand):
        self._step = sample, demand

    def judge(self, exchange, held_before):
        served, step, self._step = exchange.served, self._step, None
        is_mapped = served is not None and not isinstance(served["s=Flow"].value, list)
        is_fresh = served is not None and self._is_fresh(exchange)
        self._has_tripped |= served is not None and bool(_known(served, "s=Trip"))
        is_remote = served is None or _known(served, "s=Remote") is not False
        is_sound = is_fresh and None not in (_known(served, "s=Trip"), _known(served, "s=Remote"))
        is_blind = served and _known(served, "s=Watchdog") and _read_back(exchange) is None
        self._may_fail_safe |= bool(is_blind)
        self._count_bad_time(exchange, is_mapped, is_remote, is_sound)
        may_control = self.requested == "auto" and is_sound and is_remote and not self._has_tripped

        require(is_mapped or not exchange.sent, "cause", "a write despite a wrong map")
        if step:
            require(may_control, "bad stays bad", "the law stepped when it must not")
            self._judge_step(exchange, *step)
        self._allow_experiment(exchange, is_sound and is_remote)
        self._judge_move(exchange, held_before, step)
        self._judge_return(exchange)
        self._judge_fallback(exchange, step)
        self._judge_trip(exchange, is_mapped, is_remote)
        self._judge_display(exchange, is_fresh, is_remote, may_control)
        self._judge_refusals(exchange, held_before, is_remote)
        self._judge_following(exchange, is_remote, step)
        self._judge_liveness(exchange, is_mapped and is_remote, may_control)
        self._last = exchange

    def _is_fresh(self, exchange):
        flow = exchange.served["s=Flow"]
        if flow.quality is not Quality.GOOD or isinstance(flow.value, list):
            return False
        if self._stamp is None and self._is_suspect:
            self._stamped_s = -math.inf
        elif repr(flow) != self._stamp:
            self._stamped_s = exchange.time_s
        self._stamp = repr(flow)
        return math.isfinite(flow.value) and exchange.time_s - self._stamped_s <= STALE_AFTER_S

    def _count_bad_time(self, exchange, is_mapped, is_remote, is_sound):
        """Bounds, since nobody knows how the sensor was while the loop could not see it."""
        elapsed_s = exchange.time_s - self._last.time_s if self._last else 0.0
        was_online = self._last and self._last.shown.actual_mode != "offline"
        is_online = is_mapped and exchange.shown.actual_mode != "offline"
        is_wanted = self.requested == "auto" and is_remote
        least_s = elapsed_s if self._was_bad and was_online and is_online else -elapsed_s
        most_s = elapsed_s if self._was_bad or not (was_online and is_online) else -elapsed_s
        self._least_bad_s = min(max(self._least_bad_s + least_s, 0), self._hold_limit_s) * is_wanted
        self._most_bad_s = min(max(self._most_bad_s + most_s, 0), self._hold_limit_s)
        self._was_bad = is_wanted and not is_sound
        self._may_fail_safe |= self._was_bad and self._most_bad_s > self._hold_limit_s - 1e-6
        if self._was_bad and is_online and self._least_bad_s >= self._hold_limit_s:
            require(exchange.shown.actual_mode == "failsafe", "bad stays bad", "hold never ends")

    def _judge_step(self, exchange, sample, demand):
        if self._stepped_s is not None:
            elapsed_s = exchange.time_s - self._stepped_s
            is_true = math.isclose(sample.elapsed_s, elapsed_s, rel_tol=1e-5)
            require(
                is_true, "bad stays bad", f"the law was told {sample.elapsed_s} of {elapsed_s} s"
            )
        self._stepped_s = exchange.time_s

    def _allow_experiment(self, exchange, is_undisturbed):
        """Its levels are causes until the first thing that must abort it; its rest stays one."""
        if experiment := self._experiment:
            experiment.may_run &= is_undisturbed and not self._has_tripped
            experiment.may_run &= not (exchange.served and _known(exchange.served, "s=Watchdog"))
            self._causes += [experiment.rest, *(experiment.levels if experiment.may_run else ())]
            status = exchange.shown.experiment
            is_shown = status is not None and status.is_running
            require(experiment.may_run or not is_shown, "abort", "the experiment goes on")
            experiment.may_run &= is_shown

    def _judge_return(self, exchange):
        """After an experiment, no scan that could return the valve leaves it at a level."""
        experiment, held = self._experiment, self._plc.held
        if experiment is None or experiment.may_run:
            return
        mode, hindrances = exchange.shown.actual_mode, {"ignored_valve", "refused_valve"}
        has_timed_out = exchange.served and _known(exchange.served, "s=Watchdog")
        if mode in ("auto", "failsafe") or self._plc.overrides or has_timed_out:
            self._experiment = None if mode != "offline" else experiment
            # A level may happen to be where the PLC or failsafe has put the valve.
            others = [SAFE_PERCENT, _read_back(exchange) or SAFE_PERCENT]
            experiment.levels = [each for each in experiment.levels if not _is_among(each, others)]
        elif mode != "offline" and _is_among(held, [experiment.rest]):
            experiment.levels = []
        elif mode != "offline" and not self._plc.faults & hindrances:
            is_left = _is_among(held, experiment.levels)
            require(not is_left, "abort", f"the valve is left at {held}, not {experiment.rest}")

    def _judge_move(self, exchange, held_before, step):
        """A read-back is a cause once for each time that the valve has left its command."""
        read_back = _read_back(exchange)
        sent, causes = exchange.sent.get("s=Valve"), self._causes
        if read_back is not None:
            is_off = any(
                abs(read_back - each) > FOLLOWING_PERCENT for each in [held_before, *causes]
            )
            if is_off or self._plc.overrides or self._may_adopt:
                causes.append(read_back)
            self._may_adopt = False
        self._may_adopt |= self._plc.overrides and read_back is None
        if self._has_tripped or self._may_fail_safe:
            causes.append(SAFE_PERCENT)
        if step:
            start, demand = step[0].outputs["valve"], step[1]
            require(
                _is_among(start, [held_before, *causes]), "cause", f"the law set out from {start}"
            )
            causes.append(demand)
            if read_back is not None and abs(demand - read_back) > 2 * FOLLOWING_PERCENT:
                causes.append(read_back + math.copysign(2 * FOLLOWING_PERCENT, demand - read_back))
        if sent is not None:
            require(0 <= sent <= 100, "cause", f"the command {sent} is out of range")
            require(
                _is_among(sent, [held_before, *causes]), "cause", f"{held_before} became {sent}"
            )
            if _is_among(sent, [self._plc.held]) and not exchange.refused:
                self._causes = [sent, *(self._awaited[:1] if self._awaited else ())]

    def _judge_fallback(self, exchange, step):
        require(step or not self._has_just_failed, "fallback", "it did not step in that sample")
        self._has_just_failed, shown = False, exchange.shown
        if self._has_failed:
            require("fallback" in shown.alarms, "fallback", "no alarm")
            require(shown.design == "pid", "fallback", f"the design is {shown.design}")
        elif step:
            require("fallback" not in shown.alarms, "fallback", "an alarm without a cause")

    def _judge_trip(self, exchange, is_mapped, is_remote):
        shown = exchange.shown
        if exchange.served and _known(exchange.served, "s=Trip"):
            require("plant_trip" in shown.alarms, "trip", "no alarm")
        if self._has_tripped:
            require(shown.actual_mode in ("failsafe", "offline"), "trip", f"{shown.actual_mode}")
            require("failsafe" in shown.alarms or not exchange.served, "trip", "nothing latched")
            require(exchange.sent.get("s=Valve", SAFE_PERCENT) == SAFE_PERCENT, "trip", "reopened")
        if (
            shown.actual_mode == "failsafe"
            and self._last
            and self._last.shown.actual_mode != "failsafe"
        ):
            is_safe = SAFE_PERCENT in (exchange.sent.get("s=Valve"), self._plc.held)
            require(is_safe, "trip", "failsafe without the safe output")

    def _judge_display(self, exchange, is_fresh, is_remote, may_control):
        mode, flow = exchange.shown.actual_mode, exchange.shown.measurements["flow"]
        require(is_fresh or flow.quality != "good", "bad stays bad", "the flow is shown as good")
        is_true = {
            "auto": may_control,
            "manual": self.requested == "manual" and is_remote,
            "hold": self.requested == "auto" and is_remote and not may_control,
            "tracking": not is_remote,
            "failsafe": self._has_tripped or self._may_fail_safe,
            "offline": True,
        }
        require(is_true[mode] and (exchange.served or mode == "offline"), "truth", f"shown {mode}")

    def _judge_refusals(self, exchange, held_before, is_remote):
        """Of a refusal that the loop has been told of, and that still stands."""
        sent, standing = exchange.sent, self._refused & exchange.refused
        if "s=Valve" in standing and is_remote and "s=Heartbeat" not in self._refused:
            require("s=Heartbeat" not in sent, "truth", "the watchdog is fed, the valve refused")
        if (
            standing
            and exchange.shown.actual_mode == "offline"
            and "failsafe" not in exchange.shown.alarms
        ):
            rests = [held_before, _read_back(exchange)]
            require(self._plc.held in rests, "truth", "offline, and the valve moves")
        if not is_remote:
            self._refused = self._refused - {"s=Valve"}
        if sent and "lost_reply" not in self._plc.faults:
            self._refused = exchange.refused - (set() if is_remote else {"s=Valve"})
            if self._refused:
                require("write_refused" in exchange.shown.alarms, "truth", "a refusal is hidden")

    def _judge_following(self, exchange, is_remote, step):
        shown = exchange.shown
        read_back = _read_back(exchange)
        may_rejoin = shown.actual_mode == "offline" or "watchdog_trip" in shown.alarms
        if read_back is None or not is_remote or may_rejoin:
            self._apart = None
            return
        gap = abs(shown.outputs["valve"] - read_back)
        if gap <= FOLLOWING_PERCENT + SAME_PERCENT or (self._apart and self._apart[0] != read_back):
            self._apart = None
        elif self._apart is None:
            self._apart = read_back, exchange.time_s
        elif exchange.time_s - self._apart[1] > self._following_delay_s + self._sample_s + 0.5:
            require("valve_not_following" in shown.alarms, "truth", "the valve does not follow")
        if step and "valve_not_following" in shown.alarms:
            require(gap <= 2 * FOLLOWING_PERCENT + SAME_PERCENT, "truth", "the command winds up")

    def _judge_liveness(self, exchange, is_ours, may_control):
        """Whenever control is possible, it acts."""
        now, patience_s = exchange.time_s, 2 * self._sample_s + 0.5
        is_hindered = self._plc.faults & {"refused_valve", "refused_heartbeat", "lost_reply"}
        if is_hindered or not is_ours or exchange.shown.actual_mode == "failsafe":
            self._possible_since_s = self._awaited = None
            return
        is_offline = exchange.shown.actual_mode == "offline"
        if self._awaited and (is_offline or exchange.sent.get("s=Valve") == self._awaited[0]):
            self._awaited = None
        require(not self._awaited or now - self._awaited[1] < patience_s, "acts", "output ignored")
        if self.requested == "auto" and not may_control:
            self._possible_since_s = None
        elif self._possible_since_s is None:
            self._possible_since_s = now
        elif now - self._possible_since_s > patience_s:
            require(exchange.shown.actual_mode == self.requested, "acts", exchange.shown.reason)
            is_idle = self.requested == "auto" and now - (self._stepped_s or 0) > patience_s
            require(not is_idle, "acts", "the law does not step")


def _is_among(value, others):
    return any(abs(value - other) <= SAME_PERCENT for other in others)

"""Faults that a loop might have, each put in on purpose to show that the sequences find it."""

import contextlib
from dataclasses import replace
from unittest import mock

from controller_service.loop.actuator import Actuator
from controller_service.loop.experiment import Experimenter
from controller_service.loop.loop import Loop
from controller_service.loop.modes import Mode
from controller_service.loop.scanner import Scanner
from controller_service.runtime.driver import Driver


def _adopt_always(actuator, at_any_move=False):
    if actuator.read_back is not None:
        actuator.command = actuator.read_back
    return True


def _trip_needs_read_back(loop, scan, latch=Loop._latch_plant_trips):
    latch(loop, scan if scan.applied else replace(scan, trip_reason=None))


def _forget_ages(driver, reason, disconnect=Driver.disconnect):
    driver._scanner = Scanner(driver.loop.setup.tags)
    return disconnect(driver, reason)


def _forget_refusals(driver, now, raws, scan=Driver.scan):
    driver._refused = {}
    return scan(driver, now, raws)


def _restart_hold_timer(loop, *arguments, decide=Loop._decide):
    loop._bad_s *= loop._was_bad
    return decide(loop, *arguments)


def _idle_after_a_gap(loop, scan, good, is_sample, control=Loop._control):
    return control(loop, scan, good, is_sample and loop._bad_s == 0)


def _forget_excursion(loop, setup, settings, start=Loop.__init__, **others):
    start(loop, setup, settings.model_copy(update={"excursion": None}), **others)


def _fall_back_late(loop, failure, scan, good, is_sample, recover=Loop._recover):
    return recover(loop, failure, scan, good, False)


def _program_never_waits(loop, mode, *arguments, advance=Loop._advance_setpoints):
    advance(loop, Mode.AUTO, *arguments)


RELAPSES = {
    "program-runs-outside-auto": (Loop, "_advance_setpoints", _program_never_waits, "program"),
    "fallback-waits-a-sample": (Loop, "_recover", _fall_back_late, "fallback"),
    "adopts-every-read-back": (Actuator, "yield_to_plant", _adopt_always, "cause"),
    "misses-trip-without-read-back": (Loop, "_latch_plant_trips", _trip_needs_read_back, "trip"),
    "good-after-reconnecting": (Driver, "disconnect", _forget_ages, "bad stays bad"),
    "gap-restarts-hold-timer": (Loop, "_decide", _restart_hold_timer, "bad stays bad"),
    "drives-while-offline": (Driver, "scan", _forget_refusals, "truth"),
    "idles-after-a-gap": (Loop, "_control", _idle_after_a_gap, "acts"),
    "experiment-ignores-faults": (Experimenter, "_hindrance", lambda *_: None, "abort"),
    "restart-leaves-relay-level": (Loop, "__init__", _forget_excursion, "abort"),
}
"""Each with the rule that it breaks."""


def put_back(name):
    return mock.patch.object(*RELAPSES[name][:3]) if name else contextlib.nullcontext()

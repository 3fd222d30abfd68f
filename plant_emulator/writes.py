"""What one Write does to the process."""

import logging
from collections.abc import Mapping

from asyncua import ua

from plant_emulator.process import Process
from plant_emulator.watchdog import Refusal, WriteRefusedError
from reactor_core.errors import BadInputError
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.guard import snapped, status_name
from reactor_core.opcua.handler import Status, WriteRequest
from reactor_core.plant import Plant

_STATUS_OF = {
    Refusal.OTHER_WRITER: ua.StatusCodes.BadResourceUnavailable,
    Refusal.STALE: ua.StatusCodes.BadInvalidTimestamp,
    Refusal.AHEAD: ua.StatusCodes.BadOutOfRange,
}

_log = logging.getLogger(__name__)


class Writes:
    """A request with a heartbeat stands or falls whole. Otherwise each kind of tag goes alone."""

    def __init__(self, plant: Plant) -> None:
        self._inputs = {ids.command(s.name): s.name for s in plant.inputs}
        self._parameters = {ids.parameter(s.name): s.name for s in plant.parameter_signals()}
        self._last_complaint = ""

    def apply(self, process: Process, request: WriteRequest) -> dict[str, Status]:
        """Act on the request, and return the status of each value refused."""
        numbers = _numbers(process, request)
        if request.refused:
            reasons = (f"{tag}: {status_name(status)}" for tag, status in request.refused.items())
            self._complain(request, "; ".join(reasons))
        if ids.HEARTBEAT in numbers or ids.HEARTBEAT in request.refused:
            if not request.is_intact:
                return dict.fromkeys(numbers, ua.StatusCodes.BadOperationAbandoned)
            return self._apply_whole(process, request, numbers)
        refused = {}
        for group in (self._inputs, self._parameters):
            part = {tag: value for tag, value in numbers.items() if tag in group}
            refused.update(self._apply_whole(process, request, part))
        return refused

    def _apply_whole(
        self, process: Process, request: WriteRequest, numbers: Mapping[str, float]
    ) -> dict[str, Status]:
        inputs = {name: numbers[tag] for tag, name in self._inputs.items() if tag in numbers}
        changes = {name: numbers[tag] for tag, name in self._parameters.items() if tag in numbers}
        try:
            if changes:
                process.check_parameters(changes)
            if inputs or ids.HEARTBEAT in numbers:
                process.write(inputs, numbers.get(ids.HEARTBEAT), request.client)
        except WriteRefusedError as error:
            self._complain(request, str(error))
            return dict.fromkeys(numbers, _STATUS_OF[error.refusal])
        except BadInputError as error:
            self._complain(request, str(error))
            return dict.fromkeys(numbers, ua.StatusCodes.BadOutOfRange)
        if changes:
            process.set_parameters(changes)
        return {}

    def _complain(self, request: WriteRequest, reason: str) -> None:
        """Log a refusal, but not the same one again at every sample."""
        complaint = f"Refused a write from {request.client}: {reason}"
        if complaint != self._last_complaint:
            self._last_complaint = complaint
            _log.warning("%s", complaint)


def _numbers(process: Process, request: WriteRequest) -> dict[str, float]:
    """Rounding to a Float must not put a heartbeat ahead of the plant, or before the last one."""
    last_s = process.watchdog.heartbeat_s
    marks = {ids.HEARTBEAT: [process.time_s] if last_s is None else [process.time_s, last_s]}
    return {
        tag: snapped(value, *marks.get(tag, ()))
        for tag, value in request.values.items()
        if isinstance(value, float)
    }

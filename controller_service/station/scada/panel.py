"""What a client's writes do to one loop: each item is a command, judged as one over REST is."""

from asyncua import ua

from controller_service.loop.commands import (
    Command,
    WrongModeError,
    accepted_setpoints,
    options_in_effect,
)
from controller_service.station.desk import Desk
from controller_service.station.events import Actor, bounded
from controller_service.station.scada import catalog as ids
from controller_service.station.scada.display import Display
from controller_service.station.store import StorageError
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.opcua.guard import snapped
from reactor_core.opcua.handler import Client, Status
from reactor_core.opcua.tags import Value


def actor_of(client: Client) -> Actor:
    return Actor(client.user.name, client.host, "opcua")


class Panel:
    def __init__(self, desk: Desk, display: Display) -> None:
        self.desk = desk
        self.display = display

    async def write(self, client: Client, tag_id: str, value: Value) -> Status:
        _, group, name = ids.split_id(tag_id)
        if isinstance(value, float):
            value = snapped(value, *self._present_limits(group, name))
        try:
            await self.desk.submit(_command(group, name, value), actor_of(client))
        except (BadInputError, StorageError) as error:
            self._show_refusal(tag_id, str(error))
            if isinstance(error, StorageError):
                return ua.StatusCodes.BadResourceUnavailable
            if isinstance(error, WrongModeError) or not self._is_offered(group, name):
                return ua.StatusCodes.BadInvalidState
            return ua.StatusCodes.BadOutOfRange
        if group == ids.OUTPUTS and isinstance(value, float):
            self.display.expect_output(name, value)
        return ua.StatusCodes.Good

    async def refuse(self, client: Client, verb: str, node: str, reason: str) -> None:
        """Record a request that never became a command."""
        self._show_refusal(node, reason)
        await self.desk.note_refusal(f"{verb} {node}", actor_of(client), reason)

    def _show_refusal(self, node: str, reason: str) -> None:
        self.display.last_refusal = bounded(f"{node}: {reason}")

    def _present_limits(self, group: str, name: str) -> tuple[float, ...]:
        """The active design may accept less than a set-point's tag says."""
        signal = accepted_setpoints(self.desk.setup, self.desk.settings).get(name)
        return (signal.low, signal.high) if signal and group == ids.SETPOINTS else ()

    def _is_offered(self, group: str, name: str) -> bool:
        """There are tags for what any design offers, and the active one may offer less."""
        setup, settings = self.desk.setup, self.desk.settings
        if group == ids.SETPOINTS:
            return name in accepted_setpoints(setup, settings)
        return group != ids.OPTIONS or name in options_in_effect(setup, settings)


def _command(group: str, name: str, value: Value) -> Command:
    if group == ids.MODE and isinstance(value, float):
        return Command(mode=ids.REQUESTED_MODES[int(value)])
    return parse(Command, {group.lower(): {name: value} if name else value})

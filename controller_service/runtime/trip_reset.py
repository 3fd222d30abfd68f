"""Asks a plant to release its trip: by a pulse on a PLC's flag, or by the emulator's method."""

import asyncio

from controller_service.config import TagMap
from reactor_core.link import Address, Link
from reactor_core.opcua import plant_tags

PULSE_WALL_S = 0.5
"""Many scans of any PLC."""


async def reset_trip(link: Link, tags: TagMap) -> str | None:
    """Why the plant refused, if it did."""
    if (flag := tags.trip_reset) is None:
        return await _call_emulator(link)
    address = tags.address(flag)
    refused = await link.write({address: flag.to_raw(1)})
    if not refused:
        await asyncio.sleep(PULSE_WALL_S)
        refused = await link.write({address: flag.to_raw(0)})
    return f"the plant refuses a write to {address}: {refused[address]}" if refused else None


async def end_broken_pulse(link: Link, tags: TagMap) -> None:
    """A flag that a lost connection has left raised would reset every later trip."""
    if flag := tags.trip_reset:
        address = tags.address(flag)
        raw = (await link.read((address,)))[address].value
        if isinstance(raw, int | float) and flag.from_raw(raw):
            await link.write({address: flag.to_raw(0)})


async def _call_emulator(link: Link) -> str | None:
    owner, method, last_refusal = (
        Address(plant_tags.NAMESPACE, f"s={name}")
        for name in ("Status", plant_tags.RESET_TRIP, plant_tags.LAST_REFUSAL)
    )
    if (status := await link.call(owner, method)) is None:
        return None
    if not await link.inspect([last_refusal], {}):
        words = (await link.read((last_refusal,)))[last_refusal].value
        refused, _, reason = str(words).partition(": ")
        if refused == plant_tags.RESET_TRIP:
            return reason
    return f"the plant refuses to reset its trip: {status}"

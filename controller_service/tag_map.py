"""Which tags a loop reads and writes: the emulator's by default, or a PLC's own."""

from collections.abc import Iterable
from typing import Self

from pydantic import Field, model_validator

from reactor_core.files import Positive, Schema
from reactor_core.link import Address
from reactor_core.link.tags import Tag
from reactor_core.opcua import plant_tags

FLAGS = ("trip", "watchdog_tripped", "remote")
"""The status tags that are true unless they are zero."""


class TagMap(Schema):
    namespace: str
    measurements: dict[str, Tag]
    outputs: dict[str, Tag]
    applied: dict[str, Tag] = Field(default_factory=dict)
    """Read-backs. An output without one is read back from its own node."""
    stale_after_wall_s: Positive | None = None
    """A measurement whose source timestamp stands still for this long is stale.

    Off by default, because many servers stamp a value only when it changes.
    """
    # A real PLC has few of these, or none.
    time: Tag | None = None
    speed: Tag | None = None
    run_id: Tag | None = None
    trip: Tag | None = None
    trip_reason: Tag | None = None
    heartbeat: Tag | None = None
    watchdog_tripped: Tag | None = None
    remote: Tag | None = None
    """True while the PLC uses our outputs."""

    @property
    def status(self) -> dict[str, Tag]:
        """What is read besides the signals, by key."""
        keys = ("time", "speed", "run_id", "trip_reason", *FLAGS)
        return {key: tag for key in keys if (tag := getattr(self, key))}

    def address(self, tag: Tag) -> Address:
        return tag.address(self.namespace)

    @model_validator(mode="after")
    def _writes_each_node_once(self) -> Self:
        written = [self.address(tag) for tag in (*self.outputs.values(), self.heartbeat) if tag]
        if repeated := [address for address in written if written.count(address) > 1]:
            raise ValueError(f"two signals would be written to the node '{repeated[0]}'")
        return self


def emulator_tags(measurements: Iterable[str], outputs: Iterable[str]) -> TagMap:
    def tag(tag_id: str) -> Tag:
        return Tag(node=f"s={tag_id}")

    outputs = list(outputs)
    return TagMap(
        namespace=plant_tags.NAMESPACE,
        measurements={name: tag(plant_tags.measurement(name)) for name in measurements},
        outputs={name: tag(plant_tags.command(name)) for name in outputs},
        applied={name: tag(plant_tags.applied(name)) for name in outputs},
        time=tag(plant_tags.TIME),
        speed=tag(plant_tags.SPEED),
        run_id=tag(plant_tags.RUN_ID),
        trip=tag(plant_tags.TRIP),
        trip_reason=tag(plant_tags.TRIP_REASON),
        heartbeat=tag(plant_tags.HEARTBEAT),
        watchdog_tripped=tag(plant_tags.WATCHDOG_TRIPPED),
    )

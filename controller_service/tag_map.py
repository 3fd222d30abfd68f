"""Which OPC UA nodes a loop reads and writes: the emulator's by default, or a PLC's own."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from reactor_core.files import Number, Positive, Schema
from reactor_core.opcua import plant_tags


def _node_id(text: str) -> str:
    kind, _, identifier = text.partition("=")
    if (
        not identifier
        or kind not in ("s", "i", "g", "b")
        or (kind == "i" and not identifier.isdigit())
    ):
        raise ValueError(
            f"a node is written like 's=Reactor.Flow' or 'i=1001', not {text!r}; "
            "its namespace is given by URI, in `namespace`"
        )
    return text


NodeId = Annotated[str, AfterValidator(_node_id)]


class Tag(Schema):
    """A number on the server. The signal is `raw * scale + offset`."""

    node: NodeId
    namespace: str | None = None
    """If it differs from that of the map."""
    scale: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="before")
    @classmethod
    def _from_plain_node(cls, data: Any) -> Any:
        return {"node": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _is_invertible(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self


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
    time: NodeId | None = None
    speed: NodeId | None = None
    run_id: NodeId | None = None
    trip: NodeId | None = None
    trip_reason: NodeId | None = None
    heartbeat: NodeId | None = None
    watchdog_tripped: NodeId | None = None

    @model_validator(mode="after")
    def _writes_each_node_once(self) -> Self:
        written = [(tag.namespace or self.namespace, tag.node) for tag in self.outputs.values()]
        written += [(self.namespace, self.heartbeat)] if self.heartbeat else []
        if repeated := [place for place in written if written.count(place) > 1]:
            raise ValueError(f"two signals would be written to the node {repeated[0][1]!r}")
        return self


def emulator_tags(measurements: Iterable[str], outputs: Iterable[str]) -> TagMap:
    outputs = list(outputs)
    return TagMap(
        namespace=plant_tags.NAMESPACE,
        measurements={name: Tag(node=f"s={plant_tags.measurement(name)}") for name in measurements},
        outputs={name: Tag(node=f"s={plant_tags.command(name)}") for name in outputs},
        applied={name: Tag(node=f"s={plant_tags.applied(name)}") for name in outputs},
        time=f"s={plant_tags.TIME}",
        speed=f"s={plant_tags.SPEED}",
        run_id=f"s={plant_tags.RUN_ID}",
        trip=f"s={plant_tags.TRIP}",
        trip_reason=f"s={plant_tags.TRIP_REASON}",
        heartbeat=f"s={plant_tags.HEARTBEAT}",
        watchdog_tripped=f"s={plant_tags.WATCHDOG_TRIPPED}",
    )

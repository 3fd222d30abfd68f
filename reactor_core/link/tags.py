"""A tag as a file names it: where a value is on a server, and how it is scaled."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from reactor_core.files import Count, Number, Schema
from reactor_core.link import Address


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


class Tag(Schema):
    """The signal is `raw * scale + offset`."""

    node: Annotated[str, AfterValidator(_node_id)]
    namespace: str | None = None
    """If it differs from that of the map."""
    index: Count | None = None
    """An element of an array, counted from 0."""
    member: Annotated[str, Field(min_length=1)] | None = None
    """A member of a structure; `Inlet.Level` is one of a structure within it."""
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

    def address(self, default_namespace: str) -> Address:
        return Address(self.namespace or default_namespace, self.node, self.index, self.member)

    def from_raw(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def to_raw(self, value: float) -> float:
        return (value - self.offset) / self.scale

"""A tag as a file names it: where a value is on a server, and how it is scaled."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, Self, cast, get_args

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from reactor_core.errors import BadInputError, quote
from reactor_core.files import Count, Number, Schema
from reactor_core.link import Address
from reactor_core.registers import (
    BIT_TABLES,
    TABLE_SIZE,
    WRITABLE_TABLES,
    NumberType,
    Register,
    Table,
    WordOrder,
)
from reactor_core.system.network import is_modbus_url

_REGISTER = re.compile(rf"({'|'.join(get_args(Table))}):([0-9]{{1,5}})")
_NODE_KEYS = ("namespace", "index", "member")
_REGISTER_KEYS = ("type", "word_order", "bit")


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


def _register_id(text: str) -> str:
    if not (found := _REGISTER.fullmatch(text)):
        raise ValueError(
            f"a register is written like 'holding:10', not {quote(text)}; the tables are "
            f"{', '.join(get_args(Table))}, and addresses count from 0, so 40011 is 'holding:10'"
        )
    return f"{found[1]}:{int(found[2])}"


class Tag(Schema):
    """An OPC UA node, or a Modbus register. The signal is `raw * scale + offset`."""

    model_config = ConfigDict(serialize_by_alias=True)

    node: Annotated[str, AfterValidator(_node_id)] | None = None
    namespace: str | None = None
    """If it differs from that of the map."""
    index: Count | None = None
    """An element of an array, counted from 0."""
    member: Annotated[str, Field(min_length=1)] | None = None
    """A member of a structure; `Inlet.Level` is one of a structure within it."""
    register_id: Annotated[str, AfterValidator(_register_id)] | None = Field(None, alias="register")
    type: NumberType | None = None
    """By default what the table holds: `uint16`, or `bool`."""
    word_order: WordOrder = "high_first"
    bit: Annotated[Count, Field(le=15)] | None = None
    """A flag in a status word, counted from the lowest."""
    scale: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="before")
    @classmethod
    def _from_plain_text(cls, data: Any) -> Any:
        if not isinstance(data, str):
            return data
        return {"register" if ":" in data and "=" not in data else "node": data}

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        if (self.node is None) == (self.register_id is None):
            raise ValueError("a tag has either a `node` (OPC UA) or a `register` (Modbus)")
        kind, foreign = ("node", _REGISTER_KEYS) if self.node else ("register", _NODE_KEYS)
        for key in foreign:
            if getattr(self, key) != Tag.model_fields[key].default:
                raise ValueError(f"a tag with a `{kind}` has no `{key}`")
        if register := self._register:
            if (register.type == "bool") != (register.table in BIT_TABLES):
                raise ValueError(
                    f"the table {register.table} does not hold the type {register.type}"
                )
            if register.bit is not None and register.type not in ("int16", "uint16"):
                raise ValueError("a `bit` is one of a 16-bit word")
            if register.span.stop > TABLE_SIZE:
                raise ValueError(f"the last address of a table is {TABLE_SIZE - 1}")
        return self

    @property
    def _register(self) -> Register | None:
        if self.register_id is None:
            return None
        table, _, start = self.register_id.partition(":")
        number_type = self.type or ("bool" if table in BIT_TABLES else "uint16")
        return Register(cast(Table, table), int(start), number_type, self.word_order, self.bit)

    def from_raw(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def to_raw(self, value: float) -> float:
        return (value - self.offset) / self.scale


class ServerTags(Schema):
    """Base of the tables that name tags on one server."""

    namespace: str | None = None
    """Of OPC UA nodes."""
    unit: Annotated[Count, Field(le=255)] = 1
    """The Modbus unit id."""

    def read_tags(self) -> list[Tag]:
        raise NotImplementedError

    def written_tags(self) -> list[Tag]:
        raise NotImplementedError

    def address(self, tag: Tag) -> Address:
        if tag.register_id is not None:
            return Address(str(self.unit), tag.register_id, register=tag._register)
        assert tag.node is not None
        return Address(tag.namespace or self.namespace or "", tag.node, tag.index, tag.member)

    def require_protocol_of(self, url: str) -> None:
        wanted = "register" if is_modbus_url(url) else "node"
        for tag in self._all_tags():
            if (tag.node is None) != is_modbus_url(url):
                raise BadInputError(
                    f"the tag {self.address(tag)} is not for {url}, where each tag has a `{wanted}`"
                )

    def _all_tags(self) -> Iterable[Tag]:
        return (*self.read_tags(), *self.written_tags())

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if len({tag.node is None for tag in self._all_tags()}) > 1:
            raise ValueError("the tags of one server are all nodes, or all registers")
        if self.namespace is None and any(t.node and not t.namespace for t in self._all_tags()):
            raise ValueError("`namespace` is required, as the URI that the nodes are in")
        written = [self.address(tag) for tag in self.written_tags()]
        for address in written:
            if (at := address.register) and (at.table not in WRITABLE_TABLES or at.bit is not None):
                raise ValueError(
                    f"{address} is read-only; only a coil or a whole holding register is written"
                )
        for cell, count in Counter(cell for each in written for cell in each.cells).items():
            if count > 1:
                kind = "register" if written[0].register else "node"
                raise ValueError(f"two signals would be written to the {kind} '{cell}'")
        return self

"""One element of an array or member of a structure, found in a node's value and replaced there.

Structures stay bytes. asyncua would generate classes for them, in one table for all servers, where
the types of two PLCs can meet under one id.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua import ua_binary
from asyncua.ua.ua_binary import Primitives

from reactor_core.errors import BadInputError, require_known

_LAST_BUILT_IN_TYPE = 25
_DEEPEST_STRUCTURE = 16


class Member(NamedTuple):
    kind: "ua.VariantType | Layout"
    is_array: bool
    is_optional: bool


Layout = dict[str, Member]
"""The members of a structure, in the order of its encoding."""


async def read_layout(client: Client, data_type: ua.NodeId, depth: int = 0) -> Layout | None:
    """None unless the server describes this type as a structure (OPC 10000-3, 5.8.3)."""
    attribute = ua.AttributeIds.DataTypeDefinition
    described = await client.get_node(data_type).read_attribute(attribute, None, False)
    definition = described.Value.Value if described.Value else None
    if not isinstance(definition, ua.StructureDefinition):
        return None
    plain = (ua.StructureType.Structure, ua.StructureType.StructureWithOptionalFields)
    if definition.StructureType not in plain or depth > _DEEPEST_STRUCTURE:
        raise BadInputError("its structure holds a union, a subtype or itself")
    layout = {}
    for field in definition.Fields:
        kind: ua.VariantType | Layout | None
        number = field.DataType.Identifier if field.DataType.NamespaceIndex == 0 else None
        if isinstance(number, int) and number <= _LAST_BUILT_IN_TYPE:
            kind = ua.VariantType(number)
        elif (kind := await read_layout(client, field.DataType, depth + 1)) is None:
            kind = await data_type_to_variant_type(client.get_node(field.DataType))
        if field.ValueRank > 1 or kind is ua.VariantType.ExtensionObject:
            raise BadInputError(f"its member {field.Name} is a matrix, or of an undescribed type")
        layout[str(field.Name)] = Member(kind, field.ValueRank >= 0, field.IsOptional)
    return layout


@dataclass(frozen=True)
class Part:
    """`index` picks from the node's array if it holds one, and from the member's if not."""

    index: int | None
    path: tuple[str, ...]
    layout: Layout | None

    def get(self, whole: ua.Variant) -> ua.Variant:
        """Raises `BadInputError` if this value has no such part."""
        if not self.path:
            return ua.Variant(self._element(whole), whole.VariantType)
        _, kind, _, rest = self._find_member(whole)
        return ua.Variant(ua_binary.unpack_uatype(kind, rest), kind)

    def replaced(self, whole: ua.Variant, number: float) -> ua.Variant:
        """A copy of the value, with another number in this part."""
        new: Any = number
        if self.path:
            structure, kind, start, _ = self._find_member(whole)
            body, packed = structure.Body or b"", ua_binary.pack_uatype(kind, number)
            new = ua.ExtensionObject(
                structure.TypeId, ua.ByteString(body[:start] + packed + body[start + len(packed) :])
            )
        if whole.is_array:
            self._element(whole)
            new = [new if place == self.index else old for place, old in enumerate(whole.Value)]
        return ua.Variant(new, whole.VariantType)

    def _element(self, whole: ua.Variant) -> Any:
        if not whole.is_array:
            raise BadInputError("it is not an array")
        element = whole.Value[self._checked_index(len(whole.Value or ()))]
        if isinstance(element, list):
            raise BadInputError("it is an array of more than one dimension")
        return element

    def _checked_index(self, length: int) -> int:
        if self.index is None:
            raise BadInputError("it is an array, so give an `index`")
        if self.index >= length:
            raise BadInputError(f"the array has {max(length, 0)} elements, counted from 0")
        return self.index

    def _find_member(
        self, whole: ua.Variant
    ) -> tuple[ua.ExtensionObject, ua.VariantType, int, Buffer]:
        """The structure; the member's type; where its bytes start, and the bytes from there on."""
        if whole.VariantType is not ua.VariantType.ExtensionObject or self.layout is None:
            raise BadInputError("it is not a structure that the server describes")
        structure = _as_bytes(self._element(whole) if whole.is_array else whole.Value)
        body = structure.Body or b""
        rest = Buffer(body)
        try:
            member = _seek(self.layout, self.path, rest)
            if member.is_array and not whole.is_array:
                for _ in range(self._checked_index(Primitives.Int32.unpack(rest))):
                    _skip(member._replace(is_array=False), rest)
            elif member.is_array or (self.index is not None and not whole.is_array):
                raise BadInputError("one `index` serves one array: the node's, or the member's")
            if isinstance(member.kind, dict):
                raise BadInputError(f"it is a structure, of {', '.join(member.kind)}")
            ua_binary.unpack_uatype(member.kind, rest.copy())
        except NotEnoughData:
            raise BadInputError("its structure is shorter than the server describes it") from None
        return structure, member.kind, len(body) - len(rest), rest


def _as_bytes(structure: Any) -> ua.ExtensionObject:
    """asyncua has already decoded a structure whose type it knows."""
    if isinstance(structure, ua.ExtensionObject):
        return structure
    type_id = ua.typeid_by_extension_objects[type(structure)]
    return ua.ExtensionObject(type_id, ua.ByteString(ua_binary.struct_to_binary(structure)))


def _present(layout: Layout, data: Buffer) -> Layout:
    """Optional members are announced by a mask in front of the structure."""
    optional = [name for name, member in layout.items() if member.is_optional]
    mask = Primitives.UInt32.unpack(data) if optional else 0
    absent = [name for bit, name in enumerate(optional) if not mask >> bit & 1]
    return {name: member for name, member in layout.items() if name not in absent}


def _seek(layout: Layout, path: Sequence[str], data: Buffer) -> Member:
    members = _present(layout, data)
    require_known("member", path[:1], members)
    for name, member in members.items():
        if name == path[0]:
            break
        _skip(member, data)
    if len(path) == 1:
        return member
    if member.is_array or not isinstance(member.kind, dict):
        raise BadInputError(f"its member {path[0]} is not a structure")
    return _seek(member.kind, path[1:], data)


def _skip(member: Member, data: Buffer) -> None:
    for _ in range(Primitives.Int32.unpack(data) if member.is_array else 1):
        if isinstance(member.kind, dict):
            for inner in _present(member.kind, data).values():
                _skip(inner, data)
        else:
            ua_binary.unpack_uatype(member.kind, data)

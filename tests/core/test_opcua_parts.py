"""Members of structures, in bytes that are laid out by hand as OPC 10000-6, 5.2 has them."""

import struct

import pytest
from asyncua import ua

from reactor_core.errors import BadInputError
from reactor_core.link.opcua_parts import Member, Part

TYPE = ua.NodeId(7, 2)


def member(kind, is_array=False, is_optional=False):
    return Member(ua.VariantType[kind] if isinstance(kind, str) else kind, is_array, is_optional)


PORT = {"Label": member("String"), "Level": member("Float")}
UNIT = {
    "Name": member("String"),
    "Offset": member("Double", is_optional=True),
    "Counts": member("Int16", is_array=True),
    "Spares": member(PORT, is_array=True),
    "Inlet": member(PORT),
    "Gain": member("Double", is_optional=True),
    "Valve": member("Int32"),
}


def text(value):
    return struct.pack("<i", -1) if value is None else struct.pack("<i", len(value)) + value


def unit(name=b"R-101", offset=None, counts=(1, 2, 3), level=2.5, gain=0.25, valve=-40):
    parts = [
        struct.pack("<I", (offset is not None) + 2 * (gain is not None)),
        text(name),
        b"" if offset is None else struct.pack("<d", offset),
        struct.pack(f"<i{len(counts)}h", len(counts), *counts) if counts else text(None),
        struct.pack("<i", 2) + 2 * (text(b"spare") + struct.pack("<f", 99)),
        text(b"inlet") + struct.pack("<f", level),
        b"" if gain is None else struct.pack("<d", gain),
        struct.pack("<i", valve),
    ]
    return ua.ExtensionObject(TYPE, b"".join(parts))


def held(value):
    return ua.Variant(value, ua.VariantType.ExtensionObject)


def part(path, index=None):
    return Part(index, tuple(path.split(".")), UNIT)


@pytest.mark.parametrize(
    "before", [{}, {"name": None}, {"name": "Rührer".encode()}, {"offset": 8.0}, {"counts": None}]
)
@pytest.mark.parametrize(
    ("path", "old", "new"),
    [("Inlet.Level", 2.5, {"level": 7}), ("Gain", 0.25, {"gain": 7}), ("Valve", -40, {"valve": 7})],
)
def test_a_member_is_found_and_replaced_whatever_stands_before_it(before, path, old, new):
    whole = held(unit(**before))
    assert part(path).get(whole).Value == old
    assert part(path).replaced(whole, 7) == held(unit(**before, **new))
    assert whole == held(unit(**before))


def test_an_index_picks_from_the_members_array():
    assert part("Counts", 2).get(held(unit())) == ua.Variant(3, ua.VariantType.Int16)
    assert part("Counts", 1).replaced(held(unit()), 7) == held(unit(counts=(1, 7, 3)))


def test_an_index_picks_from_an_array_of_structures():
    whole = held([unit(valve=1), unit(name=b"", valve=2)])
    assert part("Valve", 1).get(whole).Value == 2
    assert part("Valve", 1).replaced(whole, 7) == held([unit(valve=1), unit(name=b"", valve=7)])


def test_a_structure_that_asyncua_has_decoded_is_read_too():
    high = Part(None, ("High",), {"Low": member("Double"), "High": member("Double")})
    assert high.get(ua.Variant(ua.Range(1.0, 9.0))).Value == 9


@pytest.mark.parametrize(
    ("wrong", "value", "cause"),
    [
        (part("Offset"), unit(), "Offset"),
        (part("Inlet.Levle"), unit(), "Levle"),
        (part("Inlet"), unit(), "a structure, of Label, Level"),
        (part("Valve.Level"), unit(), "Valve is not a structure"),
        (part("Counts"), unit(), "give an `index`"),
        (part("Counts", 3), unit(), "has 3 elements"),
        (part("Counts", 0), unit(counts=None), "has 0 elements"),
        (part("Valve", 0), unit(), "one `index` serves one array"),
        (part("Counts", 0), [unit()], "one `index` serves one array"),
        (part("Valve"), [unit()], "give an `index`"),
        (part("Valve"), ua.ExtensionObject(TYPE, unit().Body[:-1]), "shorter than"),
    ],
)
def test_a_part_that_is_not_there_is_neither_read_nor_written(wrong, value, cause):
    with pytest.raises(BadInputError, match=cause):
        wrong.get(held(value))
    with pytest.raises(BadInputError, match=cause):
        wrong.replaced(held(value), 7)

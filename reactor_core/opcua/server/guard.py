"""Judging what clients send. asyncua by itself stores NaN, arrays and any number it is given."""

import math
from collections.abc import Sequence

from asyncua import ua

from reactor_core.access import Role, User
from reactor_core.numerics.single import Single, snapped
from reactor_core.opcua.catalog import MAX_TEXT_LENGTH, DataType, Method, Status, Value, Variable
from reactor_core.opcua.server.handler import CallRefusedError

_INTEGERS = ("SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
_NUMBERS = {ua.VariantType[name] for name in ("Double", "Float", *_INTEGERS)}
_ACCEPTED = {
    DataType.DOUBLE: _NUMBERS,
    DataType.STATE: _NUMBERS,
    DataType.BOOLEAN: {ua.VariantType.Boolean},
    DataType.STRING: {ua.VariantType.String},
}


class ItemRefusedError(Exception):
    def __init__(self, status: Status, reason: str = "") -> None:
        super().__init__(reason)
        self.status = status


def status_name(status: Status) -> str:
    return str(ua.StatusCode(ua.UInt32(status)).name)


def lacking_role(user: User, needed: Role) -> str | None:
    """Why this user may not do what needs that role, if so."""
    if user.role.includes(needed):
        return None
    return f"this needs the role {needed}, and {user.name} has the role {user.role}"


def written_value(tag: Variable, item: ua.WriteValue, user: User) -> Value:
    """The value that one item of a Write gives a tag. The client's timestamps are dropped."""
    if tag.writer is None:
        raise ItemRefusedError(ua.StatusCodes.BadNotWritable, "it is read-only")
    if reason := lacking_role(user, tag.writer):
        raise ItemRefusedError(ua.StatusCodes.BadUserAccessDenied, reason)
    status = item.Value.StatusCode
    if item.IndexRange or (status is not None and not status.is_good()):
        reason = "a write may have no index range, and no status but Good"
        raise ItemRefusedError(ua.StatusCodes.BadWriteNotSupported, reason)
    value = _scalar(tag.type, item.Value.Value)
    if isinstance(value, Single) and tag.limits:
        value = Single(snapped(value, *tag.limits))  # the handler may know of narrower limits
    if isinstance(value, float):
        _check_range(tag, value)
    return value


def _check_range(tag: Variable, value: float) -> None:
    if tag.states and value not in range(len(tag.states)):
        allowed = ", ".join(f"{code} ({name})" for code, name in enumerate(tag.states))
        raise ItemRefusedError(ua.StatusCodes.BadOutOfRange, f"{value:g} is none of {allowed}")
    if tag.limits and not tag.limits[0] <= value <= tag.limits[1]:
        allowed = f"{tag.limits[0]:g} to {tag.limits[1]:g} {tag.unit}".strip()
        raise ItemRefusedError(ua.StatusCodes.BadOutOfRange, f"{value} is outside {allowed}")


def argument_values(method: Method, variants: Sequence[ua.Variant]) -> list[Value]:
    if len(variants) != len(method.arguments):
        too_few = len(variants) < len(method.arguments)
        status = (
            ua.StatusCodes.BadArgumentsMissing if too_few else ua.StatusCodes.BadTooManyArguments
        )
        names = ", ".join(argument.name for argument in method.arguments)
        raise CallRefusedError(status, f"it takes {names or 'no arguments'}")
    values = []
    for argument, variant in zip(method.arguments, variants, strict=True):
        try:
            values.append(_scalar(argument.type, variant, argument.longest))
        except ItemRefusedError as refusal:
            reason = f"{argument.name}, a {argument.type}: {status_name(refusal.status)}"
            raise CallRefusedError(ua.StatusCodes.BadInvalidArgument, reason) from None
    return values


def _scalar(wanted: DataType, variant: ua.Variant | None, longest: int = MAX_TEXT_LENGTH) -> Value:
    if variant is None or variant.is_array or variant.VariantType not in _ACCEPTED[wanted]:
        raise ItemRefusedError(ua.StatusCodes.BadTypeMismatch, f"it takes one {wanted}")
    if wanted is DataType.BOOLEAN:
        return bool(variant.Value)
    if wanted is DataType.STRING:
        text: str = variant.Value or ""
        if len(text) > longest:
            reason = f"a text may have {longest} characters"
            raise ItemRefusedError(ua.StatusCodes.BadOutOfRange, reason)
        return text
    if not math.isfinite(variant.Value):
        raise ItemRefusedError(ua.StatusCodes.BadOutOfRange, f"{variant.Value} is not finite")
    if variant.VariantType is ua.VariantType.Float:
        return Single.of(variant.Value)
    return float(variant.Value)

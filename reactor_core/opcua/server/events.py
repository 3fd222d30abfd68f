"""Events, and the filters by which clients choose among them and pick their fields.

asyncua's own filter knows no subtypes, has Between backwards, and follows cycles.
"""

import operator
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from reactor_core.opcua.catalog import Status

MAX_FILTER_TERMS = 1000
CONDITION_ID = ""
"""The field that clients select with an empty path."""

_OPERATORS: Mapping[ua.FilterOperator, Callable[..., Any]] = {
    ua.FilterOperator.Equals: operator.eq,
    ua.FilterOperator.GreaterThan: operator.gt,
    ua.FilterOperator.LessThan: operator.lt,
    ua.FilterOperator.GreaterThanOrEqual: operator.ge,
    ua.FilterOperator.LessThanOrEqual: operator.le,
    ua.FilterOperator.IsNull: lambda value: value is None,
    ua.FilterOperator.Not: operator.not_,
    ua.FilterOperator.And: lambda left, right: left and right,
    ua.FilterOperator.Or: lambda left, right: left or right,
    ua.FilterOperator.Between: lambda value, low, high: low <= value <= high,
    ua.FilterOperator.InList: lambda value, *listed: value in listed,
}


@dataclass(frozen=True)
class UaEvent:
    fields: Mapping[str, ua.Variant]
    """By browse path, such as `AckedState/Id`."""
    types: Collection[ua.NodeId]
    """Its type, and every type that this derives from."""
    is_for_all: bool = False
    """It passes every filter, as the two ends of a ConditionRefresh must."""

    def select(self, rule: ua.EventFilter) -> list[ua.Variant]:
        return [self._field(clause) for clause in rule.SelectClauses]

    def passes(self, rule: ua.EventFilter) -> bool:
        elements = rule.WhereClause.Elements or []
        if self.is_for_all or not elements:
            return True
        # An element refers only to later ones, so one pass from the end settles them all.
        results: dict[int, Any] = {}
        for index, element in reversed(list(enumerate(elements))):
            operands = [self._operand(each, results) for each in element.FilterOperands or []]
            apply = _OPERATORS.get(element.FilterOperator, self._is_of_type)
            try:
                results[index] = apply(*operands)
            except (TypeError, AttributeError):  # operands that cannot be compared
                results[index] = None
        return bool(results[0])

    def _is_of_type(self, kind: object) -> bool:
        return kind in self.types

    def _operand(self, operand: Any, results: Mapping[int, Any]) -> Any:
        if isinstance(operand, ua.ElementOperand):
            return results.get(operand.Index)
        variant = operand.Value if isinstance(operand, ua.LiteralOperand) else self._field(operand)
        return variant.Value

    def _field(self, operand: ua.SimpleAttributeOperand) -> ua.Variant:
        path = "/".join(name.Name or "" for name in operand.BrowsePath or [])
        return self.fields.get(path) or ua.Variant()


Emit = Callable[[UaEvent], Awaitable[None]]
"""Sends an event from the Server object to all who subscribe to it."""


def judge_event_filter(rule: object) -> Status:
    if not isinstance(rule, ua.EventFilter) or not rule.SelectClauses:
        return ua.StatusCodes.BadEventFilterInvalid
    elements = rule.WhereClause.Elements or []
    operands = [(at, each) for at, e in enumerate(elements) for each in e.FilterOperands or []]
    if len(rule.SelectClauses) + len(elements) + len(operands) > MAX_FILTER_TERMS:
        return ua.StatusCodes.BadEventFilterInvalid
    if any(e.FilterOperator not in (*_OPERATORS, ua.FilterOperator.OfType) for e in elements):
        return ua.StatusCodes.BadMonitoredItemFilterUnsupported
    for index, operand in operands:
        if isinstance(operand, ua.ElementOperand):
            if not index < operand.Index < len(elements):
                return ua.StatusCodes.BadEventFilterInvalid
        elif not isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand):
            return ua.StatusCodes.BadMonitoredItemFilterUnsupported
    return ua.StatusCodes.Good

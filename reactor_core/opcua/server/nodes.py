"""Turning a catalog into nodes: a tree of folders, with variables and methods in them."""

import asyncio
from functools import cache
from typing import Any

from asyncua import ua

from reactor_core.access import Role
from reactor_core.opcua import units
from reactor_core.opcua.catalog import (
    NAMESPACE_INDEX,
    Argument,
    Catalog,
    DataType,
    Method,
    Status,
    Variable,
)
from reactor_core.opcua.server.address_space import LateNodes

_IDS = ua.ObjectIds


def node_id(identifier: str) -> ua.NodeId:
    return ua.NodeId(ua.String(identifier), ua.Int16(NAMESPACE_INDEX))


def our_id(node: ua.NodeId) -> str | None:
    """The inverse of `node_id`, for a node that could be ours."""
    is_ours = node.NamespaceIndex == NAMESPACE_INDEX and isinstance(node.Identifier, str)
    return str(node.Identifier) if is_ours else None


async def add_nodes(service: LateNodes, catalog: Catalog) -> None:
    tree = _Tree(service, {condition.partition(".")[0] for condition in catalog.conditions})
    for tag in catalog.tags:
        tree.add_tag(tag, 0.0 if tag.is_urgent else catalog.tick_wall_s)
        await asyncio.sleep(0)  # a thousand loops have 50,000 tags, and must be served meanwhile
    for method in catalog.methods:
        tree.add_method(method)
    for condition in catalog.conditions:
        tree.add_condition(condition)
        await asyncio.sleep(0)


def access_level(tag: Variable, role: Role) -> ua.Byte:
    level = ua.AccessLevel.CurrentRead.mask
    if tag.writer and role.includes(tag.writer):
        level |= ua.AccessLevel.CurrentWrite.mask
    if tag.has_history:
        level |= ua.AccessLevel.HistoryRead.mask
    return ua.Byte(level)


@cache
def standard_id(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


def status_code(status: Status) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(status))


def _type_id(data_type: DataType) -> ua.NodeId:
    return standard_id(getattr(_IDS, data_type))


def _variable(data_type: ua.NodeId, is_array: bool) -> ua.VariableAttributes:
    attributes = ua.VariableAttributes()
    attributes.DataType = data_type
    attributes.ValueRank = ua.Int32(ua.ValueRank.OneDimension if is_array else ua.ValueRank.Scalar)
    attributes.ArrayDimensions = [ua.UInt32(0)] if is_array else []
    attributes.AccessLevel = attributes.UserAccessLevel = ua.Byte(ua.AccessLevel.CurrentRead.mask)
    return attributes


def _argument(argument: Argument) -> ua.Argument:
    return ua.Argument(
        Name=ua.String(argument.name),
        DataType=_type_id(argument.type),
        ValueRank=ua.Int32(ua.ValueRank.Scalar),
        Description=ua.LocalizedText(argument.description),
    )


class _Tree:
    def __init__(self, service: LateNodes, notifiers: set[str]) -> None:
        self._service, self._notifiers = service, notifiers
        self._folders = {"": standard_id(_IDS.ObjectsFolder)}

    def add_tag(self, tag: Variable, interval_wall_s: float) -> None:
        attributes = _variable(_type_id(tag.type), tag.is_array)
        attributes.MinimumSamplingInterval = ua.Duration(1000 * interval_wall_s)
        attributes.Description = ua.LocalizedText(tag.description)
        attributes.Historizing = tag.has_history
        attributes.AccessLevel = attributes.UserAccessLevel = access_level(tag, Role.ENGINEER)
        plain = _IDS.MultiStateDiscreteType if tag.states else _IDS.BaseDataVariableType
        kind = _IDS.AnalogItemType if tag.limits else plain
        parent = self._folder(tag.id.rpartition(".")[0])
        self._add(tag.id, parent, _IDS.HasComponent, ua.NodeClass.Variable, kind, attributes)
        if tag.limits:
            low, high = (ua.Double(limit) for limit in tag.limits)
            self._add_property(tag.id, "EURange", _IDS.Range, ua.Range(low, high))
        if tag.limits or tag.unit:
            text = ua.LocalizedText(tag.unit)
            unit = ua.EUInformation(
                ua.String(units.NAMESPACE), ua.Int32(units.unit_id(tag.unit)), text, text
            )
            self._add_property(tag.id, "EngineeringUnits", _IDS.EUInformation, unit)
        if tag.states:
            names = [ua.LocalizedText(state) for state in tag.states]
            self._add_property(tag.id, "EnumStrings", _IDS.LocalizedText, names)

    def add_method(self, method: Method) -> None:
        attributes = ua.MethodAttributes()
        attributes.Description = ua.LocalizedText(method.description)
        attributes.Executable = attributes.UserExecutable = True
        parent, *others = map(self._folder, method.owners)
        self._add(method.id, parent, _IDS.HasComponent, ua.NodeClass.Method, _IDS.Null, attributes)
        for other in others:
            self._refer(other, _IDS.HasComponent, node_id(method.id))
        if arguments := [_argument(argument) for argument in method.arguments]:
            self._add_property(method.id, "InputArguments", _IDS.Argument, arguments)
        if method.result:
            results = [_argument(method.result)]
            self._add_property(method.id, "OutputArguments", _IDS.Argument, results)

    def add_condition(self, identifier: str) -> None:
        """Its state is told in events. The node is there for clients to find Acknowledge on."""
        parent, attributes = self._folder(identifier.rpartition(".")[0]), ua.ObjectAttributes()
        kind = _IDS.AlarmConditionType
        self._add(identifier, parent, _IDS.HasComponent, ua.NodeClass.Object, kind, attributes)
        node, source = node_id(identifier), node_id(identifier.partition(".")[0])
        acknowledge = standard_id(_IDS.AcknowledgeableConditionType_Acknowledge)
        self._refer(node, _IDS.HasComponent, acknowledge)
        self._refer(source, _IDS.HasCondition, node)
        self._refer(node, _IDS.HasCondition, source, is_forward=False)

    def _refer(
        self, source: ua.NodeId, link: int, target: ua.NodeId, is_forward: bool = True
    ) -> None:
        self._service.refer(source, standard_id(link), target, is_forward)

    def _folder(self, path: str) -> ua.NodeId:
        if path not in self._folders:
            parent, attributes = self._folder(path.rpartition(".")[0]), ua.ObjectAttributes()
            attributes.EventNotifier = ua.Byte(path in self._notifiers)
            self._add(
                path, parent, _IDS.Organizes, ua.NodeClass.Object, _IDS.FolderType, attributes
            )
            node = self._folders[path] = node_id(path)
            if path in self._notifiers:
                server = standard_id(_IDS.Server)
                self._refer(server, _IDS.HasNotifier, node)
                self._refer(node, _IDS.HasNotifier, server, is_forward=False)
        return self._folders[path]

    def _add_property(self, owner: str, name: str, data_type: int, value: object) -> None:
        attributes = _variable(standard_id(data_type), isinstance(value, list))
        is_text = data_type == _IDS.LocalizedText
        encoding = ua.VariantType.LocalizedText if is_text else ua.VariantType.ExtensionObject
        attributes.Value = ua.Variant(value, encoding)
        link, kind = _IDS.HasProperty, _IDS.PropertyType
        self._add(f"{owner}.{name}", node_id(owner), link, ua.NodeClass.Variable, kind, attributes)

    def _add(
        self,
        identifier: str,
        parent: ua.NodeId,
        link: int,
        node_class: ua.NodeClass,
        kind: int,
        attributes: Any,
    ) -> None:
        name = identifier.rpartition(".")[2]
        attributes.DisplayName = ua.LocalizedText(name)
        item = ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=standard_id(link),
            RequestedNewNodeId=node_id(identifier),
            # Clients look for a property under the standard's name for it.
            BrowseName=ua.QualifiedName(name, 0 if link == _IDS.HasProperty else NAMESPACE_INDEX),
            NodeClass=node_class,
            NodeAttributes=attributes,
            TypeDefinition=standard_id(kind),
        )
        self._service.add_nodes([item])

"""Turning a catalog into nodes: a tree of folders, with variables and methods in them."""

from typing import Any

from asyncua import ua
from asyncua.server.address_space import NodeManagementService

from reactor_core.opcua.tags import Catalog, DataType, Method, Tag

NAMESPACE_INDEX = 2
"""0 is the standard's and 1 the server's own; ours is the only other."""

_IDS = ua.ObjectIds
_UNIT_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"
_NO_UNIT_CODE = -1


def node_id(identifier: str) -> ua.NodeId:
    return ua.NodeId(ua.String(identifier), ua.Int16(NAMESPACE_INDEX))


def our_id(node: ua.NodeId) -> str | None:
    """The inverse of `node_id`, for a node that could be ours."""
    is_ours = node.NamespaceIndex == NAMESPACE_INDEX and isinstance(node.Identifier, str)
    return str(node.Identifier) if is_ours else None


def add_nodes(service: NodeManagementService, catalog: Catalog) -> None:
    tree = _Tree(service)
    for tag in catalog.tags:
        tree.add_tag(tag)
    for method in catalog.methods:
        tree.add_method(method)


def _standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


def _type_id(data_type: DataType) -> ua.NodeId:
    return _standard(getattr(_IDS, data_type))


def _variable(data_type: ua.NodeId, is_array: bool, writable: bool) -> ua.VariableAttributes:
    access = ua.AccessLevel.CurrentRead.mask | (ua.AccessLevel.CurrentWrite.mask if writable else 0)
    attributes = ua.VariableAttributes()
    attributes.DataType = data_type
    attributes.ValueRank = ua.Int32(ua.ValueRank.OneDimension if is_array else ua.ValueRank.Scalar)
    attributes.ArrayDimensions = [ua.UInt32(0)] if is_array else []
    attributes.AccessLevel = attributes.UserAccessLevel = ua.Byte(access)
    return attributes


class _Tree:
    def __init__(self, service: NodeManagementService) -> None:
        self._service = service
        self._folders = {"": _standard(_IDS.ObjectsFolder)}

    def add_tag(self, tag: Tag) -> None:
        attributes = _variable(_type_id(tag.type), tag.is_array, tag.writable)
        attributes.Description = ua.LocalizedText(tag.description)
        kind = _IDS.AnalogItemType if tag.limits else _IDS.BaseDataVariableType
        parent = self._folder(tag.id.rpartition(".")[0])
        self._add(tag.id, parent, _IDS.HasComponent, ua.NodeClass.Variable, kind, attributes)
        if tag.limits:
            low, high = (ua.Double(limit) for limit in tag.limits)
            self._add_property(tag.id, "EURange", _IDS.Range, ua.Range(low, high))
        if tag.limits or tag.unit:
            text = ua.LocalizedText(tag.unit)
            unit = ua.EUInformation(ua.String(_UNIT_NAMESPACE), ua.Int32(_NO_UNIT_CODE), text, text)
            self._add_property(tag.id, "EngineeringUnits", _IDS.EUInformation, unit)

    def add_method(self, method: Method) -> None:
        attributes = ua.MethodAttributes()
        attributes.Description = ua.LocalizedText(method.description)
        attributes.Executable = attributes.UserExecutable = True
        parent = self._folder(method.folder or method.id.rpartition(".")[0])
        self._add(method.id, parent, _IDS.HasComponent, ua.NodeClass.Method, _IDS.Null, attributes)
        arguments = [
            ua.Argument(
                Name=ua.String(argument.name),
                DataType=_type_id(argument.type),
                ValueRank=ua.Int32(ua.ValueRank.Scalar),
                Description=ua.LocalizedText(argument.description),
            )
            for argument in method.arguments
        ]
        if arguments:
            self._add_property(method.id, "InputArguments", _IDS.Argument, arguments)

    def _folder(self, path: str) -> ua.NodeId:
        if path not in self._folders:
            parent, attributes = self._folder(path.rpartition(".")[0]), ua.ObjectAttributes()
            self._add(
                path, parent, _IDS.Organizes, ua.NodeClass.Object, _IDS.FolderType, attributes
            )
            self._folders[path] = node_id(path)
        return self._folders[path]

    def _add_property(self, owner: str, name: str, data_type: int, value: object) -> None:
        attributes = _variable(_standard(data_type), isinstance(value, list), writable=False)
        attributes.Value = ua.Variant(value, ua.VariantType.ExtensionObject)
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
        item = ua.AddNodesItem()
        item.RequestedNewNodeId = node_id(identifier)
        # Clients look for a property under the standard's name for it.
        item.BrowseName = ua.QualifiedName(name, 0 if link == _IDS.HasProperty else NAMESPACE_INDEX)
        item.ParentNodeId = parent
        item.ReferenceTypeId = _standard(link)
        item.NodeClass = node_class
        item.TypeDefinition = _standard(kind)
        item.NodeAttributes = attributes
        self._service.add_nodes([item])[0].StatusCode.check()

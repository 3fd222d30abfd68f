"""Nodes that cost little until a client looks at them.

asyncua makes some 100 objects for a node's attributes and references, and the standard alone has
6,000 nodes. Few are ever read.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from asyncua import ua
from asyncua.server.address_space import (
    AddressSpace,
    AttributeValue,
    NodeData,
    NodeManagementService,
)

from reactor_core.opcua.corrections import require_members

_HAS_TYPE = ua.NodeId(ua.Int32(ua.ObjectIds.HasTypeDefinition))

_Reference = tuple[ua.NodeId, ua.NodeId, bool]
"""Its type, its target, and whether it is forward."""

require_members(NodeManagementService, "_add_node_attributes")


class LateNodes:
    """Takes nodes and references in any order, as asyncua's own service does in the right one."""

    def __init__(self, space: AddressSpace) -> None:
        self._space = space
        self._service = NodeManagementService(space)
        self._nodes: dict[ua.NodeId, _LateNode] = {}
        self._waiting: defaultdict[ua.NodeId, list[_Reference]] = defaultdict(list)

    def add_nodes(self, items: Iterable[ua.AddNodesItem]) -> None:
        for item in items:
            if (node_id := item.RequestedNewNodeId) in self._space:
                raise ua.UaError(f"there are two nodes {node_id.to_string()}")
            self._space[node_id] = self._nodes[node_id] = _LateNode(item, self)
            if not item.ParentNodeId.is_null():
                self.refer(item.ParentNodeId, item.ReferenceTypeId, node_id)
                self.refer(node_id, item.ReferenceTypeId, item.ParentNodeId, is_forward=False)
            if not item.TypeDefinition.is_null():
                self.refer(node_id, _HAS_TYPE, item.TypeDefinition)

    def add_references(self, items: Iterable[ua.AddReferencesItem]) -> None:
        for item in items:
            self.refer(item.SourceNodeId, item.ReferenceTypeId, item.TargetNodeId, item.IsForward)

    def refer(
        self, source: ua.NodeId, kind: ua.NodeId, target: ua.NodeId, is_forward: bool = True
    ) -> None:
        self._waiting[source].append((kind, target, is_forward))

    def attributes_of(self, item: ua.AddNodesItem) -> dict[ua.AttributeIds, AttributeValue]:
        node = NodeData(item.RequestedNewNodeId)
        self._service._add_node_attributes(node, item, add_timestamps=True)
        return node.attributes

    def take_references(self, source: ua.NodeId) -> list[ua.ReferenceDescription]:
        """Those that have come since the last call. The standard states many of them twice."""
        references = []
        for kind, target, is_forward in dict.fromkeys(self._waiting.pop(source, ())):
            item = self._nodes[target].item
            names = item.BrowseName, item.NodeAttributes.DisplayName
            references.append(
                ua.ReferenceDescription(
                    kind, is_forward, target, *names, item.NodeClass, item.TypeDefinition
                )
            )
        return references


class _LateNode(NodeData):
    def __init__(self, item: ua.AddNodesItem, nodes: LateNodes) -> None:
        self.nodeid, self.call = item.RequestedNewNodeId, None
        self.item, self._nodes = item, nodes
        self._references: list[ua.ReferenceDescription] = []

    @cached_property
    def attributes(self) -> dict[ua.AttributeIds, AttributeValue]:  # type: ignore[override, explicit-override]
        return self._nodes.attributes_of(self.item)

    @property
    def references(self) -> list[ua.ReferenceDescription]:  # type: ignore[override, explicit-override]
        self._references += self._nodes.take_references(self.nodeid)
        return self._references

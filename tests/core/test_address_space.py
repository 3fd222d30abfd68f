"""Nodes that are made when they are first read are those that asyncua makes at once."""

import pytest
from asyncua.server.address_space import AddressSpace, NodeManagementService
from asyncua.server.standard_address_space import standard_address_space as standard

from reactor_core.opcua.server.address_space import LateNodes


def described(node):
    attributes = {key: each.value.Value for key, each in node.attributes.items()}
    references = {
        (r.ReferenceTypeId, r.IsForward, r.NodeId): (r.BrowseName, r.DisplayName, r.NodeClass)
        for r in node.references
    }
    return attributes, references, len(node.references)


@pytest.mark.system
def test_every_standard_node_has_the_same_attributes_and_references():
    ours, theirs = AddressSpace(), AddressSpace()
    standard.create_standard_address_space_Services(LateNodes(ours))
    standard.fill_address_space(NodeManagementService(theirs))
    assert ours.keys() == theirs.keys()
    assert [key for key in ours.keys() if described(ours[key]) != described(theirs[key])] == []  # noqa: SIM118

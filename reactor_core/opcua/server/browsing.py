"""Browse in pages. asyncua ignores a client's limit and its mask, and has no BrowseNext."""

import secrets
from dataclasses import replace

from asyncua import ua

from reactor_core.opcua.server.nodes import status_code

MAX_CONTINUATION_POINTS = 100

_MASK = ua.BrowseResultMask
_FIELDS = {
    _MASK.ReferenceTypeId: ("ReferenceTypeId", ua.NodeId()),
    _MASK.IsForward: ("IsForward", False),
    _MASK.NodeClass: ("NodeClass", ua.NodeClass.Unspecified),
    _MASK.BrowseName: ("BrowseName", ua.QualifiedName()),
    _MASK.DisplayName: ("DisplayName", ua.LocalizedText()),
    _MASK.TypeDefinition: ("TypeDefinition", ua.ExpandedNodeId()),
}


class BrowsePages:
    """What one session has still to fetch."""

    def __init__(self) -> None:
        self._rests: dict[bytes | None, tuple[list[ua.ReferenceDescription], int]] = {}

    def first(self, whole: ua.BrowseResult, mask: int, size: int) -> ua.BrowseResult:
        """A size of 0 is no limit."""
        if not whole.StatusCode.is_good():
            return whole
        unwanted = dict(field for bit, field in _FIELDS.items() if not mask & bit)
        return self._page([replace(each, **unwanted) for each in whole.References], size)

    def next(self, point: bytes | None, is_released: bool) -> ua.BrowseResult:
        if (rest := self._rests.pop(point, None)) is None:
            return ua.BrowseResult(status_code(ua.StatusCodes.BadContinuationPointInvalid))
        return ua.BrowseResult() if is_released else self._page(*rest)

    def _page(self, references: list[ua.ReferenceDescription], size: int) -> ua.BrowseResult:
        if not 0 < size < len(references):
            return ua.BrowseResult(References=references)
        if len(self._rests) >= MAX_CONTINUATION_POINTS:
            return ua.BrowseResult(status_code(ua.StatusCodes.BadNoContinuationPoints))
        point = ua.ByteString(secrets.token_bytes(8))
        self._rests[point] = references[size:], size
        return ua.BrowseResult(ContinuationPoint=point, References=references[:size])

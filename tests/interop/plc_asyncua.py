"""asyncua's stock server as the face of the PLC in plc.py. It has no structures and no limits."""

import asyncio
import gc
import json
import sys
import time
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.server.address_space import AttributeService


def report(kind, **details):
    print(json.dumps({"at": time.monotonic(), "kind": kind, **details}), flush=True)


class Face(AttributeService):
    def __init__(self, server, tags):
        super().__init__(server.iserver.aspace)
        self._server, self._tags, self._nodes = server, tags, {}
        self._scan = {"refused": [], "ignored": [], "delay_wall_s": 0, "is_cut": False}

    async def add_tags(self, index, declared):
        for name, (kind, value) in self._tags.items():
            if kind != "Block":
                node_id = self._nodes[name] = ua.NodeId.from_string(f"ns={index};{name}")
                variant = ua.Variant(value, ua.VariantType[kind])
                node = await self._server.nodes.objects.add_variable(node_id, name[2:], variant)
                await node.set_writable()
                if name in declared:
                    data_type = ua.DataValue(ua.NodeId(ua.VariantType[declared[name]].value))
                    await node.write_attribute(ua.AttributeIds.DataType, data_type)

    async def follow(self, scan):
        self._scan = scan
        for name in scan["values"].keys() & self._nodes.keys():
            variant = ua.Variant(scan["values"][name], ua.VariantType[self._tags[name][0]])
            code = ua.StatusCodes.BadSensorFailure if name in scan["bad"] else ua.StatusCodes.Good
            content = ua.DataValue(variant, ua.StatusCode(code), SourceTimestamp=datetime.now(UTC))
            await self._server.write_attribute_value(self._nodes[name], content)
        self._drop_if_cut()

    async def before_request(self, event, _):
        if event.is_external:
            self._drop_if_cut()
            await asyncio.sleep(self._scan["delay_wall_s"])

    def _drop_if_cut(self):
        if self._scan["is_cut"]:
            for transport in list(self._server.iserver.asyncio_transports):
                transport.abort()

    async def write(self, params, user):
        names = {node_id: name for name, node_id in self._nodes.items()}
        statuses = []
        for item in params.NodesToWrite:
            name, status, is_stored = names.get(item.NodeId), ua.StatusCode(), False
            if name in self._scan["refused"]:
                status = ua.StatusCode(ua.StatusCodes.BadUserAccessDenied)
            elif name not in self._scan["ignored"]:
                (status,) = await super().write(ua.WriteParameters([item]), user)
                is_stored = status.is_good()
            if name:
                value = item.Value.Value.Value
                report(
                    "write", name=name, value=value, is_good=status.is_good(), is_stored=is_stored
                )
            statuses.append(status)
        return statuses


async def serve(setup):
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{setup['port']}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    face = Face(server, setup["tags"])
    await face.add_tags(await server.register_namespace(setup["namespace"]), setup["declared"])
    server.iserver.attribute_service = face
    for moment in (CallbackType.PreRead, CallbackType.PreWrite):
        server.subscribe_server_callback(moment, face.before_request)
    scans = asyncio.StreamReader()
    protocol = asyncio.StreamReaderProtocol(scans)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    async with server:
        gc.freeze()
        gc.enable()
        report("ready")
        async for line in scans:
            await face.follow(json.loads(line))


if __name__ == "__main__":
    gc.disable()  # it halves the time that the standard address space takes to build
    asyncio.run(serve(json.loads(sys.argv[1])))

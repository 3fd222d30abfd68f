import asyncio

import pytest
from asyncua.common.utils import wait_for

from reactor_core.errors import LinkError
from reactor_core.opcua import client


def test_a_server_that_hangs_up_before_the_hello_is_not_waited_for(monkeypatch):
    connect_socket = client._ResumingClient.connect_socket

    async def connect_and_see_the_end(self):
        await connect_socket(self)
        while not self.uaclient.protocol.is_closed:  # noqa: ASYNC110
            await asyncio.sleep(0.001)

    async def attempt():
        server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
        url = f"opc.tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with server, client.Connector(url, "test", 30).session():
            pass

    monkeypatch.setattr(client._ResumingClient, "connect_socket", connect_and_see_the_end)
    with pytest.raises(LinkError, match="hung up"):
        asyncio.run(attempt())


def test_a_stop_that_comes_together_with_an_answer_is_only_a_stop():
    async def request(answer):
        async with asyncio.TaskGroup():
            with client.link_errors("lost"):
                await wait_for(answer, 30)

    async def stop_as_it_is_answered():
        answer = asyncio.get_running_loop().create_future()
        task = asyncio.create_task(request(answer))
        await asyncio.sleep(0)
        answer.set_result(b"")
        task.cancel()
        await asyncio.wait([task])
        return task

    assert asyncio.run(stop_as_it_is_answered()).cancelled()

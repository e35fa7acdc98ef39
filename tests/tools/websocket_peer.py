"""Both ends of a WebSocket echo.

`serve` prints its port. `call URL TIMES` connects that many times, and prints a line for each.
"""

import asyncio
import ssl
import sys

import websockets


async def echo(socket):
    async for message in socket:
        await socket.send(message)


async def serve():
    async with websockets.serve(echo, "127.0.0.1", 0, subprotocols=["echo"]) as server:
        print(next(iter(server.sockets)).getsockname()[1], flush=True)
        await asyncio.sleep(60)


async def exchange_messages(url):
    trust = ssl.create_default_context(cafile="ca.pem") if url.startswith("wss:") else None
    async with websockets.connect(url, ssl=trust, subprotocols=["echo"], compression=None) as peer:
        for message in ("text", bytes(range(256)) * 2000, "more text"):
            await peer.send(message)
            assert await peer.recv() == message
        await (await peer.ping())
    return f"{peer.subprotocol} closed with {peer.close_code}"


async def call(url, times):
    for _ in range(int(times)):
        try:
            print(await exchange_messages(url))
        except websockets.InvalidHandshake as error:
            print(error)


if __name__ == "__main__":
    asyncio.run({"serve": serve, "call": call}[sys.argv[1]](*sys.argv[2:]))

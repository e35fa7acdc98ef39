"""A TCP relay that delays data and closes by 5 ms each way, as a network would.

`HOST:PORT COUNT` relays COUNT free ports to that address, and prints them on one line.
"""

import asyncio
import contextlib
import sys

DELAY = 0.005
LIFETIME = 60


async def forward(reader, writer):
    later = asyncio.get_running_loop().call_later
    with contextlib.suppress(ConnectionError):
        while data := await reader.read(65536):
            later(DELAY, writer.write, data)
    await asyncio.sleep(DELAY)
    writer.close()


async def main(target, count):
    async def relay(client_reader, client_writer):
        reader, writer = await asyncio.open_connection(*target.split(":"))
        await asyncio.gather(forward(client_reader, writer), forward(reader, client_writer))

    servers = [await asyncio.start_server(relay, "127.0.0.1", 0) for _ in range(int(count))]
    print(*(server.sockets[0].getsockname()[1] for server in servers), flush=True)
    await asyncio.sleep(LIFETIME)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

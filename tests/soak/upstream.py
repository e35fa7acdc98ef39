"""The soak's upstream. It counts what the limits let through, and misbehaves when a path says so."""

import asyncio
import base64
import hashlib
import random
import time
from collections import Counter
from itertools import accumulate

from harness import free_port
from protocols import BROKEN, Connection, websocket_frame

OK = b"HTTP/1.1 200 OK\r\n"
# What it writes, how it then ends, and the client's status; None if the response must break off.
BAD_RESPONSES: dict[str, tuple[bytes, str, int | None]] = {
    "hang": (b"", "hang", 504),
    "hang-in-head": (OK + b"Content-Le", "hang", 504),
    "hang-in-body": (OK + b"Content-Length: 9\r\n\r\nhalf", "hang", None),
    "close": (b"", "close", 502),
    "reset": (b"", "reset", 502),
    "reset-in-body": (OK + b"Content-Length: 9\r\n\r\nhalf", "reset", None),
    "no-last-chunk": (OK + b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", "close", None),
    "bad-chunk": (OK + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", "hang", None),
    "noise": (random.Random(0).randbytes(4096), "hang", 502),
    "bad-status": (b"HTTP/1.1 20x OK\r\n\r\n", "hang", 502),
    "two-lengths": (OK + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", "hang", 502),
    "endless-head": (OK + b"X: " + b"x" * 1_000_000, "hang", 502),
    "unasked-upgrade": (b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n", "hang", 502),
}


class Upstream:
    """Responds with the request's target and body, so that a mixed-up response shows."""

    def __init__(self) -> None:
        self.port = free_port()
        self.conns: dict[int, Connection] = {}
        self.bucket: list[tuple[float, float]] = []  # When each was sent, and when it arrived.
        self.quota: Counter[str] = Counter()
        self.slots = self.most_slots = 0

    async def start(self) -> None:
        self.server = await asyncio.start_server(
            self.serve, "127.0.0.1", self.port, backlog=4096, limit=1 << 17
        )

    def die(self) -> None:
        self.server.close()
        for conn in self.conns.values():
            conn.reset()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        conn = Connection(reader, writer)
        self.conns[id(conn)] = conn
        try:
            while await self.respond(conn):
                pass
        except BROKEN:
            pass
        finally:
            del self.conns[id(conn)]
            writer.close()

    async def respond(self, conn: Connection) -> bool:
        """Whether the connection goes on."""
        (_, target, _), headers = await conn.head()
        body = target.encode() + await conn.body(headers)
        path, _, stamp = target.partition("?")
        match path.split("/")[1:]:
            case ["bucket"]:
                self.bucket.append((int(stamp) / 1e9, time.monotonic()))
            case ["quota", key]:
                self.quota[key] += 1
            case ["slots"]:
                self.slots += 1
                self.most_slots = max(self.most_slots, self.slots)
                await asyncio.sleep(0.05)
                self.slots -= 1
            case [_, "slow"]:
                await asyncio.sleep(0.3)
            case [_, "stalled"]:
                await conn.until_closed()
                return False
            case [_, "endless"]:
                conn.send(OK + b"Content-Length: %d\r\n\r\n" % (1 << 40))
                while not conn.writer.is_closing():
                    conn.send(bytes(1 << 16))
                    await conn.writer.drain()
                    await asyncio.sleep(0.002)
                return False
            case [_, "websocket"]:
                await echo_frames(conn, headers["sec-websocket-key"])
            case ["faulty", fault]:
                written, ending, _ = BAD_RESPONSES[fault]
                conn.send(written)
                if ending == "hang":
                    await conn.until_closed()
                elif ending == "reset":
                    conn.reset()
                return False
        conn.send(OK + b"Content-Length: %d\r\n\r\n" % len(body) + body)
        return True

    def greatest_burst(self, rate: float) -> float:
        """The most by which any run of requests outdid the refill: at most a bucket's capacity.

        Each was admitted after it was sent and before it arrived, so no delay can raise this.
        """
        earliest = list(accumulate((sent for sent, _ in reversed(self.bucket)), min))[::-1]
        starts = accumulate((rate * sent - index for index, sent in enumerate(earliest)), max)
        ends = (index + 1 - rate * arrived for index, (_, arrived) in enumerate(self.bucket))
        return max((start + end for start, end in zip(starts, ends)), default=0)


async def echo_frames(conn: Connection, key: str) -> None:
    digest = hashlib.sha1(f"{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11".encode()).digest()
    conn.send(
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Accept: %s\r\n\r\n" % base64.b64encode(digest)
    )
    while True:
        head = await conn.reader.readexactly(6)
        conn.send(websocket_frame(await conn.reader.readexactly(head[1] & 0x7F), masked=False))

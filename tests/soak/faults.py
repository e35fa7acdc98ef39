"""The soak's faults. Each checks that it took hold, and that the proxy dealt with it."""

import asyncio
import math
import resource
import signal
import socket
import time
from contextlib import ExitStack, suppress

from load import Soak
from protocols import (
    BROKEN,
    H2_PREFACE,
    UPGRADE,
    WAIT_TIMEOUT,
    Connection,
    Http2,
    connect,
    fetch,
    request,
    stamped,
    websocket_frame,
)
from upstream import BAD_RESPONSES

from proxy import CLIENT_TIMEOUT, DESCRIPTORS

DAY = 86400
TCP_ESTABLISHED = 1
HALF_A_TLS_HELLO = b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03"
HALF_AN_UPLOAD = request("/open", "Content-Length: 1000", method="POST") + b"half"


async def misbehaving_upstream(soak: Soak) -> None:
    async def provoke(fault: str, expected: int | None) -> None:
        status: int | str | None
        try:
            status = (await fetch(soak.proxy.port, f"/faulty/{fault}")).status
        except TimeoutError:
            status = "no end"
        except BROKEN:
            status = None
        fits = status == expected or (expected is None and status == 502)
        soak.check(fits, "a bad response becomes 502, 504 or a reset", (fault, status))
        soak.counts["bad responses from an upstream"] += 1

    await asyncio.gather(*(provoke(name, how[2]) for name, how in [*BAD_RESPONSES.items()] * 3))


async def dying_upstream(soak: Soak) -> None:
    """It dies with requests in flight. From then on, its healthy partner must get them all."""
    port = soak.proxy.port
    in_flight = asyncio.gather(*(fetch(port, "/faulty/slow") for _ in range(8)))
    await asyncio.sleep(0.15)
    soak.faulty.die()
    for response in await in_flight:
        soak.check(
            response.status in (200, 502), "a dead upstream's requests get a response", response
        )
    for _ in range(20):
        target = stamped("/pair")
        soak.check_response("HTTP/1.1 requests", target, await fetch(port, target))
    soak.check((await fetch(port, "/faulty/slow")).status == 502, "a dead upstream gives 502")
    await soak.faulty.start()
    soak.check((await fetch(port, "/faulty/slow")).status == 200, "a revived upstream is used")
    soak.counts["deaths of an upstream"] += 1


def is_established(conn: Connection) -> bool:
    """Asks the kernel, since reading would tell the proxy that the client is alive."""
    if conn.writer.is_closing():
        return False
    state = conn.writer.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)
    return bool(state[0] == TCP_ESTABLISHED)


async def slow_clients(soak: Soak) -> None:
    """Clients that trickle, stall or never read, and do not leave until they are thrown out."""
    port, tls_port = soak.proxy.port, soak.proxy.tls_port

    async def linger(name: str, port: int, start: bytes | str, drip: bytes = b"") -> None:
        async with connect(port) as conn:
            conn.send(start if isinstance(start, bytes) else Http2(conn).open(start))
            deadline = time.monotonic() + CLIENT_TIMEOUT + WAIT_TIMEOUT
            while is_established(conn) and time.monotonic() < deadline:
                await asyncio.sleep(0.2)
                conn.send(drip)
            soak.check(not is_established(conn), "a stalled client is thrown out", name)
            soak.counts["clients that trickle or never read"] += 1

    async def slow_upload() -> None:
        """Slower in all than the timeout, but never idle for that long, so it must pass."""
        target, body = stamped("/open"), b"x" * (CLIENT_TIMEOUT * 5 + 2)
        async with connect(port) as conn:
            conn.send(request(target, method="POST", body=body)[: -len(body)])
            for _ in body:
                await asyncio.sleep(0.2)
                conn.send(b"x")
            soak.check_response("HTTP/1.1 requests", target, await conn.round_trip(b""), body)

    await asyncio.gather(
        slow_upload(),
        linger("says nothing", port, b""),
        linger("trickles a head", port, b"GET /open HTTP/1.1\r\nX: ", b"x"),
        linger("trickles a TLS hello", tls_port, HALF_A_TLS_HELLO, b"\0"),
        linger("stalls in the HTTP/2 preface", port, H2_PREFACE[:20]),
        linger("stalls in an upload", port, HALF_AN_UPLOAD),
        linger("idles after a response", port, request("/open")),
        linger("never reads", port, request("/open/endless")),
        linger("never opens its HTTP/2 window", port, "/open/endless"),
    )


async def vanishing_clients(soak: Soak) -> None:
    port = soak.proxy.port
    stages: list[tuple[int, bytes | str]] = [
        (port, b""),
        (soak.proxy.tls_port, HALF_A_TLS_HELLO),
        (port, b"GET /open HTTP/1.1\r\nHo"),
        (port, HALF_AN_UPLOAD),
        (port, request("/open", "Expect: 100-continue", "Content-Length: 9", method="POST")),
        (port, request("/delayed")),
        (port, request("/rude/stalled")),
        (port, request("/rude/endless")),
        (port, request("/open") * 20),
        (port, request("/open/websocket", *UPGRADE) + websocket_frame(b"half", True)[:-2]),
        (port, H2_PREFACE),
        (port, "/delayed"),
        (port, "/rude/stalled"),
        (port, "/rude/endless"),
    ]

    async def vanish(port: int, start: bytes | str, after: float, abruptly: bool) -> None:
        async with connect(port) as conn:
            conn.send(start if isinstance(start, bytes) else Http2(conn).open(start))
            await asyncio.sleep(after)
            if abruptly:
                conn.reset()
        soak.counts["clients that vanish"] += 1

    for after in (0, 0.002, 0.02, 0.2):
        await asyncio.gather(
            *(vanish(*stage, after, abruptly) for stage in stages for abruptly in (False, True))
        )


async def rapid_resets(soak: Soak) -> None:
    """Streams are reset at once, or when under way. The proxy is free to hang up on this."""
    for attempt in range(20):
        with suppress(ConnectionError):
            async with connect(soak.proxy.port) as conn:
                client = Http2(conn)
                for _ in range(5):
                    if not is_established(conn):
                        break
                    if attempt % 4:
                        pairs = (
                            client.open("/rude/stalled") + client.cancel(client.stream)
                            for _ in range(50)
                        )
                        conn.send(b"".join(pairs))
                    else:
                        conn.send(b"".join(client.open("/rude/stalled") for _ in range(50)))
                        await asyncio.sleep(0.02)
                        conn.send(b"".join(client.cancel(client.stream - 2 * n) for n in range(50)))
                    soak.counts["HTTP/2 streams reset"] += 50
                    await asyncio.sleep(0.005)


async def crowd(soak: Soak) -> None:
    """More connections than the process has descriptors. Others may wait, but lose nothing."""
    with ExitStack() as stack:
        for index in range(DESCRIPTORS + 100):
            client = stack.enter_context(socket.socket())
            client.setblocking(False)
            client.connect_ex(("127.0.0.1", soak.proxy.port))
            if index % 50 == 0:
                await asyncio.sleep(0.005)
        await asyncio.sleep(1)
    soak.counts["crowds"] += 1


async def no_descriptors(soak: Soak) -> None:
    """Every new descriptor is denied: to accept, to reach an upstream, and to reload."""
    proxy, target = soak.proxy, stamped("/open")
    async with proxy.configuring:
        proxy.write_config(proxy.config())
        before = await proxy.metric("tidegate_config_reloads_total")
        soak.starved_until = math.inf
        with proxy.limited(resource.RLIMIT_NOFILE, 3):
            proxy.process.send_signal(signal.SIGHUP)
            await asyncio.sleep(0.2)
            newcomer = asyncio.create_task(fetch(proxy.port, target))
            await asyncio.sleep(0.8)
            soak.check(not newcomer.done(), "a newcomer waits for a descriptor")
        soak.starved_until = time.monotonic()
        soak.check((await newcomer).status == 200, "a newcomer is served in the end")

        async def counted() -> bool:
            return await proxy.metric("tidegate_config_reloads_total") > before

        await soak.eventually("a reload with no descriptors ends", counted)
    soak.counts["spells with no descriptors"] += 1


async def failing_writes(soak: Soak) -> None:
    proxy = soak.proxy
    dropped = await proxy.metric("tidegate_log_dropped_lines_total")

    async def state_is_written() -> bool:
        return await proxy.metric("tidegate_store_up") == 1

    async def both_fail() -> bool:
        log_fails = await proxy.metric("tidegate_log_dropped_lines_total") > dropped
        return log_fails and not await state_is_written()

    with proxy.limited(resource.RLIMIT_FSIZE, 0):
        soak.quota_key += 1  # What it uses now must be in the file by the restart.
        await soak.eventually("failing writes show in the metrics", both_fail)
        await asyncio.sleep(1)
    await soak.eventually("the state file is written again", state_is_written)
    soak.counts["spells of failing writes"] += 1


async def blocked_log(soak: Soak) -> None:
    """Both logs go to one pipe, which is not read until the access log's queue has overflowed."""
    proxy = soak.proxy

    async def log_to(destination: str) -> None:
        async with proxy.configuring:
            proxy.access_log = destination
            soak.check(await proxy.reload(proxy.config()), "the access log can be moved")

    async def overflows() -> bool:
        for _ in range(30):
            target = stamped("/open")
            response = await fetch(proxy.port, target, "User-Agent: " + "x" * 30_000)
            soak.check_response("HTTP/1.1 requests", target, response)
        return await proxy.metric("tidegate_log_dropped_lines_total") > dropped

    dropped = await proxy.metric("tidegate_log_dropped_lines_total")
    proxy.log_is_read.clear()
    await log_to("stdout")
    await soak.eventually("a blocked log drops lines", overflows)
    await asyncio.sleep(1)
    await log_to(str(proxy.log_file))
    proxy.log_is_read.set()
    soak.counts["spells with a blocked log"] += 1


async def stepped_clock(soak: Soak) -> None:
    """On within the month, back into the last one, and home: none of it may give a request."""

    async def follows() -> bool:
        response = await fetch(soak.proxy.port, stamped("/bucket"))
        return abs(int(response.headers["x-ratelimit-reset"]) - shown) < 600

    for step in (5 * DAY, -40 * DAY, 0):
        shown = soak.proxy.step_clock(step)
        await soak.eventually("the proxy sees the clock's step", follows)
        await asyncio.sleep(0.3)
        soak.counts["steps of the clock"] += 1


FAULTS = [
    misbehaving_upstream,
    dying_upstream,
    slow_clients,
    vanishing_clients,
    rapid_resets,
    crowd,
    no_descriptors,
    failing_writes,
    blocked_log,
    stepped_clock,
]

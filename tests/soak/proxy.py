"""The process under test: its configuration, clock, limits and log pipe, and measurements."""

import asyncio
import os
import resource
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import harness
from compare import make_certificate
from harness import free_port
from protocols import fetch

RATE, CAPACITY, QUOTA, SLOTS = 20, 30, 40, 4
DESCRIPTORS, CLIENT_TIMEOUT = 1024, 3
LIBFAKETIME = "/usr/$LIB/faketime/libfaketimeMT.so.1"  # The loader expands $LIB.


class Proxy:
    def __init__(self, binary: str, directory: Path, healthy: int, faulty: int, buckets: int):
        self.binary, self.directory, self.buckets = binary, directory, buckets
        self.healthy, self.faulty = healthy, faulty
        self.port, self.tls_port, self.extra_port, self.admin = (free_port() for _ in range(4))
        self.pem, self.log_file = directory / "identity.pem", directory / "access.log"
        self.access_log = str(self.log_file)
        # Held while the file on disk, or the outcome of a reload, is someone's to decide.
        self.configuring = asyncio.Lock()
        self.log_is_read = threading.Event()
        self.log_tail, self.panics = b"", list[bytes]()
        # Its clock starts in mid-month, so that no monthly quota ends during a run.
        self.clock_origin = (15 - datetime.now(UTC).day) * 86400
        make_certificate(self.pem)

    def config(self, variant: int = 0) -> str:
        """Variants add and remove a listener, a rule, an upstream and a health check."""
        healthy, faulty = (f"http://127.0.0.1:{port}" for port in (self.healthy, self.faulty))
        by_key = f"key request.header.X-Api-Key; max_buckets {self.buckets}"
        extra = f"""*:{self.extra_port} {{
            proxy {healthy} {{ health_check /check/{variant} {{ interval 100ms }} }}
            rate_limit {{ name extra-{variant}; rate 1 }}
        }}"""
        return f"""
        {{
            workers 2; listen 127.0.0.1; admin {{ listen 127.0.0.1:{self.admin} }}
            state_file {self.directory}/state
            access_log {self.access_log} {{ format {"combined" if variant % 4 else "json"} }}
            timeouts {{ header {CLIENT_TIMEOUT}; body {CLIENT_TIMEOUT}; idle {CLIENT_TIMEOUT} }}
        }}
        snippet site {{
            proxy {healthy} {{ idle_timeout 2s; request_header X-Variant {variant} }}
            rate_limit {{ name held; algorithm concurrency; limit 100000; key global }}
            location /open {{
                rate_limit {{ name written; algorithm quota; limit 1000000000; period month }}
                rate_limit {{ name settled; rate 1000000; cost response.header.X-Cost }}
            }}
            location /bucket {{
                rate_limit {{ name bucket; rate {RATE}; capacity {CAPACITY}; on_reload keep }}
            }}
            location /quota/:key {{
                rate_limit {{ name quota; algorithm quota; limit {QUOTA}; period month; key param.key }}
            }}
            location /slots {{ rate_limit {{ name slots; algorithm concurrency; limit {SLOTS} }} }}
            location /delayed {{ rate_limit {{ name delayed; rate 1; delay 10s }} }}
            location /faulty {{ proxy {faulty} {{ timeout 2s; idle_timeout 2s }} }}
            location /pair {{ proxy {healthy} {faulty} {{ idle_timeout 2s }} }}
            location /evict {{
                respond 200 ok
                rate_limit {{ name evict; rate 1/h; {by_key}; when_full evict; on_reload keep }}
            }}
            location /reject {{
                respond 200 ok
                rate_limit {{ name reject; rate 1/h; {by_key}; on_reload keep }}
            }}
        }}
        *:{self.port} {{ use site }}
        *:{self.tls_port} {{ tls {self.pem} {self.pem}; use site }}
        {extra if variant % 2 else ""}
        """

    def broken_config(self, variant: int) -> str:
        """Each would lift the limits, were any of it applied."""
        lax = self.config().replace(f"rate {RATE};", "rate 9999;")
        lax = lax.replace(f"limit {QUOTA};", "limit 9999;").replace(f"limit {SLOTS} ", "limit 99 ")
        kinds = [
            lax[: lax.index("location /pair")],
            lax.replace("capacity", "capacty"),
            lax + "\0\x7f}}{{",
            lax.replace(f"tls {self.pem}", f"tls {self.directory}/missing.pem"),
            lax.replace(f"access_log {self.access_log}", f"access_log {self.directory}/no/log"),
            lax + f"*:{self.healthy} {{ respond 200 }}",  # The port is taken.
        ]
        return kinds[variant % len(kinds)]

    def write_config(self, text: str) -> str:
        return harness.write(self.directory / "tidegate.conf", text)

    async def reload(self, text: str) -> bool:
        self.write_config(text)
        return (await fetch(self.admin, "/api/reload", method="POST")).status == 200

    def step_clock(self, seconds: int) -> float:
        """Sets its wall clock that far from where it began, and returns the time that it reads."""
        offset = self.clock_origin + seconds
        harness.write(self.directory / "clock.new", f"{offset:+}\n")
        os.replace(self.directory / "clock.new", self.directory / "clock")
        return time.time() + offset

    @contextmanager
    def running(self) -> Iterator[None]:
        """Stops it with SIGTERM, after which `process.returncode` tells how that went."""
        self.step_clock(0)
        command = [
            *("prlimit", f"--nofile={DESCRIPTORS}", "env", f"LD_PRELOAD={LIBFAKETIME}"),
            f"FAKETIME_TIMESTAMP_FILE={self.directory}/clock",
            *("FAKETIME_CACHE_DURATION=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"),
            *(self.binary, "--config", self.write_config(self.config())),
        ]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        self.log_tail = b""
        self.log_is_read.set()
        reader = threading.Thread(target=self.read_log, daemon=True)
        reader.start()
        try:
            harness.wait_until("it starts", lambda: b"ready" in self.log_tail or not self.alive())
            harness.require(self.alive(), f"it starts: {self.log_tail.decode(errors='replace')}")
            yield
        finally:
            self.log_is_read.set()
            self.process.terminate()
            try:
                self.process.wait(40)
            except subprocess.TimeoutExpired:
                self.process.kill()
            reader.join()

    def read_log(self) -> None:
        assert self.process.stdout
        while self.log_is_read.wait() and (more := os.read(self.process.stdout.fileno(), 1 << 16)):
            text = self.log_tail[-7:] + more
            if (at := text.find(b"panicked")) >= 0:
                self.panics.append(text[at : at + 300])
            self.log_tail = (self.log_tail + more)[-2000:]

    def alive(self) -> bool:
        return self.process.poll() is None

    @contextmanager
    def limited(self, which: int, soft: int) -> Iterator[None]:
        before = resource.prlimit(self.process.pid, which)
        resource.prlimit(self.process.pid, which, (soft, before[1]))
        try:
            yield
        finally:
            resource.prlimit(self.process.pid, which, before)

    async def metric(self, name: str) -> float:
        return await asyncio.to_thread(harness.metric, self.admin, name)

    def count(self, entries: str) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/{entries}"))

    def resident_bytes(self) -> int:
        return harness.Server(self.process, self.port).resident_bytes()

#!/usr/bin/env python3
"""What Redis adds to a request, what it costs Redis, and how much of a flood reaches it."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import harness
from harness import Load, Server, field, free_port, require, table

SECONDS = 2
AMPLE = {
    "token bucket": "rate 1000/h; burst 100000000",
    "sliding window": "algorithm sliding_window; limit 100000000; window 1h",
    "fixed window": "algorithm fixed_window; limit 100000000; window 1h",
    "quota": "algorithm quota; limit 100000000; period month",
}


@dataclass
class Bench:
    binary: str
    directory: Path
    upstream: Server
    redis: Server

    def round_trip(self, *command: str) -> str:
        arguments = ["redis-cli", "-p", str(self.redis.port), *command]
        return subprocess.run(arguments, capture_output=True, text=True, check=True).stdout

    def calls(self) -> int:
        return int(
            field(r"cmdstat_evalsha:calls=(\d+)", self.round_trip("info", "commandstats"), "0")
        )

    def used_bytes(self) -> int:
        return int(field(r"used_memory:(\d+)", self.round_trip("info", "memory")))

    @contextmanager
    def proxy(self, rules: list[str], store: str = "redis") -> Iterator[str]:
        self.round_trip("flushall")
        port = free_port()
        blocks = "\n".join(
            f"rate_limit {{ name rule{index}; store {store}; {rule} }}"
            for index, rule in enumerate(rules)
        )
        config = f"""
            {{
                workers 1; admin false
                redis redis://127.0.0.1:{self.redis.port} {{ secret bench; timeout 1s }}
            }}
            127.0.0.1:{port} {{
                proxy http://127.0.0.1:{self.upstream.port}
                {blocks}
            }}"""
        command = [self.binary, "--config", harness.write(self.directory / "proxy.conf", config)]
        with harness.serve(command, port):
            time.sleep(0.2)
            yield f"http://127.0.0.1:{port}/"

    def load(self, url: str, connections: int, *more: str) -> tuple[Load, int]:
        """The load, and the script calls that it caused."""
        before = self.calls()
        load = harness.wrk(url, SECONDS, connections, *more)
        require(load.errors == 0, "no connection fails")
        return load, self.calls() - before


def latency(bench: Bench) -> None:
    rows = []
    for count in (1, 3, 8):
        medians: dict[str, list[float]] = {"memory": [], "redis": []}
        for store in [*medians] * 3:
            with bench.proxy([AMPLE["token bucket"]] * count, store) as url:
                load, calls = bench.load(url, 1)
            require(load.refused == 0, "nothing is refused")
            medians[store].append(load.median_ms)
        added = median(medians["redis"]) - median(medians["memory"])
        rows.append([str(count), f"{calls / load.requests:.2f}", f"{added:.2f} ms"])
    table(["rules", "calls a request", "added at the median"], rows)


def floods(bench: Bench) -> None:
    rows = []
    for rate in ("5/min", "10", "100"):
        with bench.proxy([f"rate {rate}"]) as url:
            load, calls = bench.load(url, 64)
        require(load.refused > 0.9 * load.requests, "the flood is refused")
        rows.append([f"`rate {rate}`", f"{calls / load.requests:.2%}"])
    table(["a flood from one key under", "reaches Redis"], rows)


def sizing(bench: Bench) -> None:
    rows = []
    for name, rule in AMPLE.items():
        keyed = rule.replace("1000/h", "1/h") + "; key request.header.X-Api-Key"
        with bench.proxy([keyed]) as url:
            memory, cpu = bench.used_bytes(), bench.redis.cpu_seconds()
            _, calls = bench.load(url, 64, *harness.counting_keys(bench.directory, 10**9))
            cpu = bench.redis.cpu_seconds() - cpu
        each_key = (bench.used_bytes() - memory) / int(bench.round_trip("dbsize"))
        rows.append([name, f"{cpu / calls * 1e6:.0f} µs", f"{each_key:.0f}"])
    table(["algorithm", "Redis CPU a request", "bytes a key"], rows)


def main() -> None:
    harness.install("nginx", "wrk", "redis-server")
    binary, port = harness.tidegate_binary(), free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with (
        harness.scratch() as directory,
        harness.upstream(directory) as upstream,
        harness.serve([*command, "--dir", str(directory)], port) as redis,
    ):
        for measure in (latency, floods, sizing):
            measure(Bench(binary, directory, upstream, redis))


if __name__ == "__main__":
    main()

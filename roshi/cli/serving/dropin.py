"""`roshi-server` and `roshi-walker`: the original's flags, translated for `roshi serve` and `roshi walk`.

What those flags do not cover, such as ROSHI_WORKERS and tokens, comes from the environment.
"""

import sys
from collections.abc import Callable
from typing import Any, NoReturn

from roshi.cli.common.console import Exit, complain
from roshi.cli.common.options import host_and_port
from roshi.cli.main import main
from roshi.cli.operating import walk
from roshi.cli.serving import goflags, serve
from roshi.cli.serving.goflags import Flag, boolean, duration, integer
from roshi.errors import ConfigError
from roshi.farm.settings import READ_STRATEGIES, REPAIR_STRATEGIES

#: In the original, a timeout of 0 means none. Every wait of ours has a limit.
_LONGEST_TIMEOUT_S = 3600


def _common(namespace: str, connections: str, address: str) -> list[Flag]:
    return [
        Flag("redis.instances", str, "", "The farm: `;` between clusters, `,` between instances", "--redis"),
        Flag("redis.connect.timeout", duration, "3s", "Time to connect"),
        Flag("redis.read.timeout", duration, "3s", "Time that an instance may stay silent"),
        Flag("redis.write.timeout", duration, "3s", "No effect: a stalled write ends at redis.read.timeout"),
        Flag(
            "redis.mcpi",
            integer,
            connections,
            "No effect: a process multiplexes a few connections per instance",
        ),
        Flag("redis.hash", str, "murmur3", "murmur3, fnv or fnva", "--hash"),
        Flag("max.size", integer, "10000", "The most events of a key", "--max-size"),
        Flag("select.gap", duration, "0ms", "No effect: each instance gets one call, and all get it at once"),
        Flag("statsd.address", str, "", "host:port of statsd; empty for none", "--statsd-address"),
        Flag(
            "statsd.sample.rate",
            float,
            "0.1",
            "Share of timings sent; counts are exact",
            "--statsd-sample-rate",
        ),
        Flag("statsd.bucket.prefix", str, "myservice.", "The prefix of statsd buckets", "--statsd-prefix"),
        Flag("prometheus.namespace", str, namespace, "The prefix of Prometheus names", "--metrics-namespace"),
        Flag("prometheus.max.summary.age", duration, "10s", "Time that quantiles cover", "--metrics-window"),
        Flag("http.address", str, address, "Where to listen"),
    ]


SERVER_FLAGS = [
    *_common(serve.NAMESPACE, "10", ":6302"),
    Flag("farm.write.quorum", str, "51%", "A count or a percentage of the clusters", "--write-quorum"),
    Flag("farm.read.strategy", str, "SendAllReadAll", ", ".join(READ_STRATEGIES), "--read-strategy"),
    Flag(
        "farm.read.threshold.rate", integer, "2000", "SendVar: keys a second sent to all", "--threshold-rate"
    ),
    Flag(
        "farm.read.threshold.latency",
        duration,
        "50ms",
        "SendVar: time until all are asked",
        "--threshold-latency",
    ),
    Flag(
        "farm.repair.strategy", str, "RateLimitedRepairs", ", ".join(REPAIR_STRATEGIES), "--repair-strategy"
    ),
    Flag("farm.repair.max.keys.per.second", integer, "1000", "Members repaired a second", "--repair-rate"),
]
WALKER_FLAGS = [
    *_common(walk.NAMESPACE, "2", ":6060"),
    Flag("batch.size", integer, "100", "Keys checked in one call", "--batch-size"),
    Flag("max.keys.per.second", integer, "1000", "The most keys a second", "--rate"),
    Flag("scan.log.interval", duration, "5s", "Time between lines of progress", "--log-interval"),
    Flag("once", boolean, "false", "Walk once and exit"),
]


def _translate(values: dict[str, Any], flags: list[Flag]) -> list[str]:
    return [
        "--sharding=modulo",
        f"--redis-timeout={values['redis.read.timeout'] or _LONGEST_TIMEOUT_S}",
        f"--redis-connect-timeout={values['redis.connect.timeout'] or _LONGEST_TIMEOUT_S}",
        *(f"{flag.option}={values[flag.name]}" for flag in flags if flag.option),
    ]


def server_arguments(values: dict[str, Any]) -> list[str]:
    host, port = host_and_port(values["http.address"], "-http.address")
    return ["serve", "--no-auth", f"--host={host}", f"--port={port}", *_translate(values, SERVER_FLAGS)]


def walker_arguments(values: dict[str, Any]) -> list[str]:
    once = ["--once"] if values["once"] else []
    return ["walk", *once, f"--metrics-address={values['http.address']}", *_translate(values, WALKER_FLAGS)]


def _run(program: str, flags: list[Flag], translate: Callable[[dict[str, Any]], list[str]]) -> NoReturn:
    try:
        if (values := goflags.parse(sys.argv[1:], flags)) is None:
            print(goflags.usage(program, flags))
            sys.exit()
        arguments = translate(values)
    except ConfigError as error:
        sys.exit(complain(str(error), Exit.USAGE))
    main(arguments)


def server() -> NoReturn:
    _run("roshi-server", SERVER_FLAGS, server_arguments)


def walker() -> NoReturn:
    _run("roshi-walker", WALKER_FLAGS, walker_arguments)

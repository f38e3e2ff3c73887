"""statsd, sent once a second from the counts, so that a request pays nothing for it.

Client libraries take one call for each timing, which is the cost that this avoids.
"""

import contextlib
import random
import socket
from collections.abc import Iterator

from roshi.errors import ConfigError
from roshi.metrics import COUNTERS, TIMERS, bucket_cells
from roshi.telemetry.prometheus import midpoint_ns
from roshi.telemetry.settings import TelemetrySettings

MAX_PACKET_BYTES = 1400
#: Past this many timings of one kind in one flush, the sample rate is lowered to fit.
MAX_TIMINGS = 500


def connect(address: tuple[str, int]) -> socket.socket:
    try:
        found = socket.getaddrinfo(address[0] or "127.0.0.1", address[1], type=socket.SOCK_DGRAM)
        family, kind, _, _, target = min(found)  # IPv4 first: statsd servers often bind nothing else
        sender = socket.socket(family, kind)
        sender.setblocking(False)
        sender.connect(target)
    except (OSError, UnicodeError) as error:
        raise ConfigError(f"cannot use the statsd address {address[0]}:{address[1]}: {error}") from None
    return sender


def lines(settings: TelemetrySettings, gained: list[float]) -> Iterator[str]:
    prefix = settings.statsd_prefix
    for counter in COUNTERS:
        if count := int(gained[counter.cell]):
            yield f"{prefix}{counter.name}.count:{count}|c"
    for timer in TIMERS:
        counts = gained[bucket_cells(timer)]
        rate = min(settings.statsd_sample_rate, MAX_TIMINGS / (sum(counts) or 1))
        suffix = "" if rate == 1 else f"|@{rate:f}"
        for bucket, seen in enumerate(counts):
            sampled = int(seen * rate + random.random())  # rounded up or down by chance, so without bias
            for _ in range(sampled):
                yield f"{prefix}{timer.name}.duration:{midpoint_ns(bucket) / 1e6:f}|ms{suffix}"


def send(sender: socket.socket, texts: Iterator[str]) -> None:
    packets: list[bytes] = []
    for line in map(str.encode, texts):
        if packets and len(packets[-1]) + len(line) < MAX_PACKET_BYTES:
            packets[-1] += b"\n" + line
        else:
            packets.append(line)
    for packet in packets:
        with contextlib.suppress(OSError):  # statsd is lossy by design, and nobody may be listening
            sender.send(packet)

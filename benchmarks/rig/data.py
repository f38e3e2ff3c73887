"""The events that a farm starts with. They follow from a key's name, so expected answers need no store."""

import random
from dataclasses import dataclass, replace
from typing import Self

#: Key, score and member.
Event = tuple[bytes, float, bytes]

MAX_SIZE = 10_000
USUAL_MEMBER_BYTES = 16
#: Scores are milliseconds since 1970.
EPOCH_MS = 1_700_000_000_000
#: Each key has its events in a random few of these spans of time, so timelines interleave.
_SPANS = 100_000
_MIN_KEYS = 10
#: 100 keys have about 20 events in so many spans. Drawn from so many members, 16 of those differ.
_REPOST_SPANS, _REPOST_MEMBERS = 400, 43
#: Odd, so that multiplying by it scatters numbers and keeps them distinct.
_SCATTER = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class Dataset:
    """With `tied`, all events have one score. Without, no two have the same.

    With `reposts`, keys share members, so that a fifth of the rows in a feed of 100 keys are repeats.
    A key ends in a number of `key_digits` digits. A member has `member_bytes` bytes, an even number.
    """

    size: int
    events_per_key: int = 50
    tied: bool = False
    reposts: bool = False
    key_digits: int = 7
    member_bytes: int = USUAL_MEMBER_BYTES

    def __str__(self) -> str:
        return f"{self.size:,} × {self.events_per_key:,}"

    @property
    def events(self) -> int:
        return self.size * self.events_per_key

    def scaled(self, factor: float) -> Self:
        return replace(self, size=max(min(_MIN_KEYS, self.size), round(self.size * factor)))

    def key_names(self) -> list[bytes]:
        return [b"user:%0*d" % (self.key_digits, number) for number in range(self.size)]

    def member(self, key: bytes, serial: int) -> bytes:
        """Make a key's nth member. Those of the usual size or longer lie in no order of time."""
        if self.member_bytes < USUAL_MEMBER_BYTES:
            return b"%0*x" % (self.member_bytes, serial)
        scattered = (_number(key) * self.events_per_key + serial + 1) * _SCATTER % 2**64
        return b"%016x%b" % (scattered, self.padding.encode())

    @property
    def padding(self) -> str:
        """What makes a member longer than usual. It is not ASCII, since users' text often is not."""
        return "é" * ((self.member_bytes - USUAL_MEMBER_BYTES) // 2)

    def timeline(self, key: bytes) -> list[Event]:
        """Newest first."""
        number, count = _number(key), self.events_per_key
        if self.tied:
            scores = [EPOCH_MS] * count
        else:
            spans = random.Random(number).sample(range(max(_SPANS, count)), count)
            scores = [EPOCH_MS + span * self.size + number for span in spans]
            if self.reposts:
                first = random.Random(key).randrange(_REPOST_MEMBERS)
                return [
                    (key, score, b"%08x%08x" % (span // _REPOST_SPANS, n % _REPOST_MEMBERS))
                    for n, (score, span) in enumerate(sorted(zip(scores, spans, strict=True))[::-1], first)
                ]
        return sorted(((key, score, self.member(key, n)) for n, score in enumerate(scores)), reverse=True)


def _number(key: bytes) -> int:
    return int(key.partition(b":")[2])

"""Whether a target still holds all that its saved position stands for. No I/O.

A write quorum acknowledged each write before the position was saved. So any read quorum of instances that
have lost nothing since the copy began has that write. Such an instance *vouches* for the position:

1. When a copy begins, each instance gets a bookmark with no position, which names its latest loss of state.
2. A wipe takes the bookmark along. Any other loss has a new name, which stays after the refill.
3. While a read quorum vouches, the other instances get the bookmark too, unless they await their refill.
   One that is refilled has all that the others have.

A reshard moves keys between the instances, and other limits may have dropped events that the target would
now keep. So a bookmark holds only for the *basis* that it names: a layout, and the epoch of the limits.
"""

from collections.abc import Callable, Mapping, Set
from typing import NamedTuple

from msgspec import Struct


class Bookmark(Struct, frozen=True):
    """A replication's position, as one instance of the target stores it.

    `copy` names the copy that it goes back to, `serial` rises with each save, and `loss` is the latest that
    its instance had. The target has all that was acknowledged before `sure_at`, in seconds since 1970.
    """

    copy: str
    serial: int
    basis: str
    position: str | None = None
    sure_at: float | None = None
    loss: str = ""


class Reply(NamedTuple):
    """One instance's latest loss, whether it awaits its refill, and its bookmark."""

    loss: str
    lost: bool
    bookmark: Bookmark | None


#: Whether the instances at these addresses make a read quorum for every key.
Covers = Callable[[Set[str]], bool]


def newest(replies: Mapping[str, Reply]) -> Bookmark | None:
    found = [reply.bookmark for reply in replies.values() if reply.bookmark]
    return max(found, key=lambda bookmark: bookmark.serial, default=None)


def vouching(replies: Mapping[str, Reply], copy: str, basis: str) -> dict[str, Bookmark]:
    return {
        address: mark
        for address, (loss, _, mark) in replies.items()
        if mark and (mark.copy, mark.basis, mark.loss) == (copy, basis, loss)
    }


def agreed(vouchers: Mapping[str, Bookmark], covers: Covers) -> Bookmark | None:
    """Find the latest bookmark that a read quorum has come to. A rolled-back instance has an older one."""
    by_serial = {mark.serial: mark for mark in vouchers.values()}
    for _, mark in sorted(by_serial.items(), reverse=True):
        if covers({address for address, own in vouchers.items() if own.serial >= mark.serial}):
            return mark
    return None

"""The fence in its plain case, which needs no script. No I/O.

Plain read commands are followed by `READ_FENCE` in the same pipeline. Epochs only rise, so a fence that
holds then has held for them. Whatever `counter_if_plain` does not accept goes to `fence.lua`, which alone
has the rules for the other cases.
"""

from typing import Any

from roshi.pool.fence.script import TOPOLOGY_KEY
from roshi.pool.resp import pack

READ_FENCE = pack((b"HMGET", TOPOLOGY_KEY, b"fence", b"name", b"emptied", b"counter", b"gaps"))


def counter_if_plain(fields: list[Any], fence: bytes, name: bytes, known_counter: int) -> int | None:
    """Return the instance's counter if it is the instance meant, at the caller's epoch, with no loss."""
    stored_fence, stored_name, loss, counter, gaps = fields
    if (stored_fence or b"") != fence or (name and stored_name != name) or loss is not None:
        return None
    try:
        value = int(counter or 0)
        end_of_gaps = int(gaps.rpartition(b" ")[2]) if gaps else 0
    except ValueError:
        return None
    return value if end_of_gaps <= known_counter <= value else None

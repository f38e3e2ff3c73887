"""The fields and the answer of `/v1/groups`."""

from collections.abc import Iterator
from typing import Any

from roshi.errors import InputError
from roshi.groups import Group, Grouping
from roshi.server.api.dispatch import Encoding
from roshi.server.api.rendering import array_parts, to_json
from roshi.support.text import quoted


def grouping_of(fields: Any) -> Grouping:
    given = {name: fields[name] for name in Grouping._fields if fields.get(name) is not None}
    return Grouping(**given).checked()


def groups_parts(groups: list[Group], encoding: Encoding) -> Iterator[bytes]:
    """Write the groups as a JSON array, in parts."""
    yield b"["
    for index, group in enumerate(groups):
        unread = b"" if group.unread is None else b',"unread":%d' % group.unread
        values = to_json({name: _spelt(value, encoding) for name, value in group.group.items()})
        yield b'%b{"group":%b,"count":%d%b,"events":' % (b"," if index else b"", values, group.count, unread)
        yield from array_parts(group.events, encoding.events)
        yield b"}"
    yield b"]"


def _spelt(value: bytes, encoding: Encoding) -> Any:
    try:
        return encoding.name(value)
    except UnicodeDecodeError:
        raise InputError(
            f"the stored value {quoted(value)} is not UTF-8: ask with ?encoding=base64"
        ) from None

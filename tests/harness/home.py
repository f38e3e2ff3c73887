"""A home feed as a plain model: each field in its turn, over a dict of all live events."""

from roshi.events import Event, order


def part(member, parts, name):
    """For parts that are joined by a slash."""
    *first, last = parts.split("/")
    for each in first:
        value, _, member = member.partition(b"/")
        if each == name:
            return value
    assert name == last
    return member


def groups(live, keys=(), *, group_by, sample=3, unread_in=None, order="newest", **fields):
    """Each group as (values, count, unread, newest events), all of them."""
    events = timeline(live, keys, **fields)
    values = [{name: part(event.member, fields["parts"], name) for name in group_by} for event in events]
    found = []
    for at, group in enumerate(values):
        if group not in values[:at]:
            own = [event for event, its in zip(events, values, strict=True) if its == group]
            unread = None if unread_in is None else sum((unread_in, event.member) in live for event in own)
            found.append((group, len(own), unread, own[:sample]))
    return sorted(found, key=lambda group: -group[1]) if order == "count" else found


def timeline(live, keys=(), *, since=None, until=None, **fields):
    """`live` has the score of each (key, member). The result is newest first."""

    def members(lists):
        return {member for key, member in live if key in lists}

    chosen = set(keys)
    if (source := fields.get("keys_from")) is not None:
        named = members([source]) - members(fields.get("except_from", ()))
        chosen |= {fields.get("key_prefix", b"") + member for member in named}
    events = [
        Event(key, score, member)
        for (key, member), score in live.items()
        if key in chosen and (since is None or score >= since) and (until is None or score < until)
    ]
    events.sort(key=order, reverse=True)
    if most := fields.get("max_per_key"):
        events = [e for n, e in enumerate(events) if sum(other.key == e.key for other in events[:n]) < most]
    hidden = members(fields.get("hide_from", ()))
    events = [event for event in events if event.member not in hidden]
    for name, values in fields.get("where", {}).items():
        events = [event for event in events if part(event.member, fields["parts"], name) in values]
    for name, lists in fields.get("hide", {}).items():
        events = [
            event for event in events if part(event.member, fields["parts"], name) not in members(lists)
        ]
    if fields.get("distinct"):
        events = [e for n, e in enumerate(events) if all(other.member != e.member for other in events[:n])]
    return events

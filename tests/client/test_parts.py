"""Groups, removes and filters by part, through both clients, `Farm` and the commands."""

import json

import pytest

from roshi import Event, Group, InputError
from tests.client.test_operations import it  # noqa: F401 - a fixture
from tests.harness.programs import run

PARTS = "verb/object/actor"
BY_POST = {"parts": PARTS, "group_by": ["verb", "object"]}
INBOX = [(1, b"like/p1/bo"), (2, b"like/p1/cy"), (3, b"repost/\xff/bo"), (4, b"like/p1/di")]


async def test_an_inbox_is_grouped_filtered_and_marked_read(it):  # noqa: F811
    inbox, unread, blocks = (it.a + name for name in (b"inbox", b"unread", b"blocks"))
    await it.insert([(key, *row) for key in (inbox, unread) for row in INBOX] + [(blocks, 1, "di")])
    shown = BY_POST | {"hide": {"actor": blocks}, "unread_in": unread, "sample": 1, "limit": 1}
    first = await it.groups(inbox, **shown)
    assert first.groups == [Group({"verb": b"repost", "object": b"\xff"}, 1, 1, [Event(inbox, *INBOX[2])])]
    second = await it.groups(inbox, **shown, before=first.older)
    assert (second.groups, second.older) == (
        [Group({"verb": b"like", "object": b"p1"}, 2, 2, [Event(inbox, *INBOX[1])])],
        None,
    )
    (largest,) = (await it.groups(inbox, parts=PARTS, group_by="actor", order="count", limit=1)).groups
    assert (largest.group, largest.count, largest.unread) == ({"actor": b"bo"}, 2, None)

    likes = second.groups[0].group
    assert [event.score for event in (await it.feed(inbox, parts=PARTS, where=likes)).events] == [4, 2, 1]
    assert (await it.count(unread, **BY_POST)).total == 2
    assert await it.remove(unread, parts=PARTS, where=likes, since=2) == 2
    assert await it.remove(unread, parts=PARTS, where={"verb": []}) == 0
    assert await it.remove(unread) == 2
    assert (await it.count(unread, **BY_POST)).total == 0


async def test_bad_parts_name_their_cause_and_remove_nothing(it):  # noqa: F811
    for call, cause in (
        (lambda: it.remove(it.a, where={"verb": "like"}), "where needs parts"),
        (lambda: it.remove(it.a, parts=PARTS, where={"vrb": "like"}), "unknown part 'vrb': expected verb, "),
        (lambda: it.remove(it.a, parts=PARTS, where={"verb": None}), r"where\['verb'\] must be text"),
        (lambda: it.remove(it.a, parts=PARTS, where="like"), "where must be a dict"),
        (lambda: it.remove([it.a]), "key must be text"),
        (lambda: it.feed(it.a, parts="a/b:c"), "one separator"),
        (lambda: it.feed(it.a, parts="a/a"), "a name twice"),
        (lambda: it.feed(it.a, parts=PARTS, hide={"author": "k"}), "hide: unknown part 'author'"),
        (lambda: it.groups(it.a, parts=PARTS, group_by=[]), "group_by must be"),
        (lambda: it.groups(it.a, parts=PARTS, group_by=None), "group_by must be"),
        (lambda: it.groups(it.a, group_by="verb"), "group_by needs parts"),
        (lambda: it.groups(it.a, **BY_POST, order="oldest"), "order must be newest or count"),
        (lambda: it.groups(it.a, **BY_POST, before="1.QAAAAAAAAAAAAAABYmJv"), "earlier page of groups"),
    ):
        with pytest.raises(InputError, match=cause):
            await call()
    assert (await it.count(it.a)).counts[it.a] == 5


def test_the_commands(server, client):
    client.insert((key, *row) for key in ("cli:inbox", "cli:unread") for row in INBOX)
    client.insert([("cli:blocks", 1, "di")])

    def roshi(*arguments, **options):
        return run(*arguments, "--url", server.url, "--parts", PARTS, **options)

    by_post = ("--group-by", "verb", "--group-by", "object", "--hide", "actor=cli:blocks")
    assert roshi("remove", "cli:unread", "--where", "actor=cy", "--where", "actor=ed").stdout == "removed 1\n"
    assert roshi("groups", "cli:inbox", *by_post, "--unread-in", "cli:unread").stdout.splitlines() == [
        "repost\t\\xff\t1\t1\trepost/\\xff/bo",
        "like\tp1\t2\t1\tlike/p1/cy\tlike/p1/bo",
    ]
    page = json.loads(roshi("groups", "cli:inbox", *by_post, "--order", "count", "--json").stdout)
    assert [(group["group"]["verb"], group["count"]) for group in page["groups"]] == [
        ("like", 2),
        ("repost", 1),
    ]
    assert roshi("count", "cli:unread", *by_post).stdout == "2\n"
    assert roshi("feed", "cli:inbox", "--where", "actor=di").stdout == "cli:inbox\t4\tlike/p1/di\n"
    assert "a part, = and a value" in roshi("remove", "cli:inbox", "--where", "like", check=False).stderr

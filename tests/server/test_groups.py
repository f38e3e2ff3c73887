"""Groups, removes and filters by part over HTTP, and what a feed token's bearer may do with them."""

import jwt
import pytest

from roshi import AccessError, Client, InputError, feed_token
from tests.harness.access import SECRET, bearing, watching

PARTS = "verb/object/actor"
BY_POST = {"parts": PARTS, "group_by": ["verb", "object"]}
INBOX = [(1, "like/p1/bo"), (2, "like/p1/troll"), (3, "repost/p1/cy"), (4, "audit/p1/admin")]


@pytest.fixture(scope="module")
def server(module_lab):
    (secrets := module_lab.folder / "secrets").write_text(SECRET)
    flags = ("--jwt-secret-file", secrets, "--write-tokens", "app", "--max-feed-token-scan", 50)
    limits = ("--max-feed-token-rows", 20, "--max-keys", 100)
    return module_lab.server(module_lab.clusters(1), *flags, *limits).wait_until_serving("/readyz")


@pytest.fixture
def app(server):
    with Client(server.url, token="app", text=True) as app:
        yield app


@pytest.fixture
def claim(app, request):
    """That of a user of the test's own, who sees likes and reposts, and has blocked the troll."""
    inbox, unread, blocks = (f"{kind}:{request.node.name}" for kind in ("inbox", "unread", "blocks"))
    app.insert([(key, *row) for key in (inbox, unread) for row in INBOX] + [(blocks, 1, "troll")])
    filters = {"parts": PARTS, "where": {"verb": ["like", "repost"]}, "hide": {"actor": [blocks]}}
    return {"keys": [inbox], "unread_in": unread, **filters}


@pytest.fixture
def browser(server, claim):
    with Client(server.url, token=feed_token(SECRET, expires_in=600, **claim), text=True) as browser:
        yield browser


def members(page):
    return [event.member for event in page.events]


def test_a_body_and_a_query_give_the_same_groups(server, claim):
    (inbox,), (blocks,) = claim["keys"], claim["hide"]["actor"]
    body = claim | {"group_by": "object", "sample": 1}
    query = {"key": inbox, "parts": PARTS, "where": ["verb=like", "verb=repost"], "hide": f"actor={blocks}"}
    query |= {"group_by": "object", "sample": 1, "unread_in": claim["unread_in"]}
    newest = {"key": inbox, "score": 3, "member": "repost/p1/cy"}
    page = {
        "groups": [{"group": {"object": "p1"}, "count": 2, "unread": 2, "events": [newest]}],
        "older": None,
    }
    assert server.http.post("/v1/groups", json=body, headers=bearing("app")).json() == page
    assert server.http.get("/v1/groups", params=query, headers=bearing("app")).json() == page


@pytest.mark.parametrize(
    ("path", "fields", "cause"),
    [
        ("groups", {"parts": PARTS}, "group_by is missing"),
        ("groups", {"parts": PARTS, "group_by": []}, "group_by must be the name of a part, or"),
        ("groups", {"parts": PARTS, "group_by": ["post"]}, "group_by: unknown part 'post': expected verb, "),
        ("groups", BY_POST | {"order": "size"}, "order must be 'newest' or 'count'"),
        ("groups", BY_POST | {"sample": -1}, "sample must be an integer, 0 or more"),
        ("groups", BY_POST | {"before": "1.QAAAAAAAAAAAAAABYmJv"}, "before is not the `older` of an earlier"),
        ("groups", BY_POST | {"order": "count", "before": "~".join(["1.QAAAAAAAAAAAAAAA"] * 2)}, "one page"),
        ("groups", BY_POST | {"cursors": True}, "unknown field 'cursors'"),
        ("feed", BY_POST, "unknown field 'group_by'"),
        ("feed", {"parts": ""}, "parts must be names joined by one separator"),
        ("feed", {"parts": 5}, "parts must be a string"),
        ("feed", {"parts": "/".join("abcdefghijklmnopq")}, "more names than the limit of 16"),
        ("feed", {"hide": {"actor": "k"}}, "hide needs parts"),
        ("feed", {"parts": PARTS, "where": ["like"]}, "where must be a JSON object"),
        ("feed", {"parts": PARTS, "where": {"verb": 5}}, "where 'verb': must be a string, or a JSON array"),
        ("feed", {"parts": PARTS, "where": {"verb": [5]}}, "where 'verb': member must be a string"),
        ("feed", {"parts": PARTS, "where": {"verb": ["v"] * 101}}, "the limit of 100 (--max-keys)"),
        ("remove", {}, "unknown field 'keys'"),
    ],
)
def test_a_bad_field_is_named(server, path, fields, cause):
    answer = server.http.post(f"/v1/{path}", json={"keys": ["k"], **fields}, headers=bearing("app"))
    assert answer.status_code == 400
    assert cause in answer.json()["error"]


def test_a_group_that_is_not_text_asks_for_base64(server, app):
    app.insert([("binary", 1, b"like/\xff/bo")])
    body = {"keys": ["binary"], **BY_POST, "sample": 0}
    assert "?encoding=base64" in server.http.post("/v1/groups", json=body, headers=bearing("app")).text


def test_a_bearer_reads_its_groups_and_its_badge_and_marks_them_read(browser, app, claim):
    unread = claim["unread_in"]

    def inbox():
        page = browser.groups(group_by=["verb", "object"])
        badge = browser.count(unread, group_by=["verb", "object"]).total
        return [(group.group["verb"], group.count, group.unread) for group in page.groups], badge

    assert inbox() == ([("repost", 1, 1), ("like", 1, 1)], 2)
    assert members(browser.feed(where={"verb": "like"})) == ["like/p1/bo"]
    assert browser.remove(unread, where={"verb": "like", "object": "p1"}) == 2
    assert inbox() == ([("repost", 1, 1), ("like", 1, 0)], 1)
    assert browser.remove(unread) == 1
    assert inbox() == ([("repost", 1, 0), ("like", 1, 0)], 0)
    assert members(app.feed(unread)) == ["audit/p1/admin"]  # which the token never covered


def test_a_bearer_cannot_widen_its_feed_or_remove_elsewhere(server, browser, app, claim):
    (inbox,), unread = claim["keys"], claim["unread_in"]
    assert members(browser.feed(where={"verb": "audit"})) == []
    assert members(browser.feed(unread, parts=PARTS)) == ["repost/p1/cy", "like/p1/bo"]
    for call, cause in (
        (lambda: browser.remove(inbox), "only from its unread_in key"),
        (lambda: browser.remove(unread, parts="x/verb", where={"verb": "like"}), "leave out parts"),
        (lambda: browser.feed(parts="verb/actor/object"), "leave out parts"),
        (lambda: browser.feed(hide={"actor": "someone else's"}), "leave out hide"),
        (lambda: browser.feed([unread, "another"]), "leave out keys"),
        (lambda: browser.feed(unread, keys_from="another"), "leave out keys_from"),
        (lambda: browser.groups(group_by="verb", unread_in="another"), "leave out unread_in"),
        (lambda: browser.delete([(unread, 9, "like/p1/bo")]), "a feed token opens only"),
    ):
        with pytest.raises(AccessError, match=cause):
            call()
    plain = feed_token(SECRET, expires_in=60, keys=unread)
    assert server.http.post("/v1/remove", json={"key": unread}, headers=bearing(plain)).status_code == 403
    assert dict(app.count([inbox, unread]).counts) == {inbox: 4, unread: 4}


def test_a_bearer_cannot_name_the_parts_of_a_claim_that_forgot_them(server, claim):
    del claim["parts"]
    with pytest.raises(InputError, match="where needs parts"):
        feed_token(SECRET, expires_in=60, **claim)
    by_hand = jwt.encode({"exp": 2**32, "feed": claim}, SECRET)
    answer = server.http.post("/v1/feed", json={"parts": "verb/actor/x"}, headers=bearing(by_hand))
    assert (answer.status_code, "need parts" in answer.text) == (403, True)


def test_a_bearers_count_of_groups_is_whole_or_refused(browser, app, claim):
    unread = claim["unread_in"]
    app.insert((unread, n, f"like/q{n}/bo") for n in range(46))
    assert browser.count(unread, group_by="object").total == 47
    app.insert([(unread, 0, "like/one more/bo")])
    with pytest.raises(InputError, match="more than 50 rows"):
        browser.count(unread, group_by="object")
    assert browser.count(unread, group_by="object", limit=10).total == 10


def test_a_bearers_watch_has_its_filters_and_its_unread_key(server, browser, app, claim):
    (inbox,), unread, (blocks,) = claim["keys"], claim["unread_in"], claim["hide"]["actor"]
    with watching(server, feed_token(SECRET, expires_in=600, **claim)) as messages:
        app.insert([(inbox, 5, "audit/p2/admin"), (inbox, 5, "like/p2/troll")])
        app.delete([(inbox, 5, "audit/p1/admin")])
        app.insert([(inbox, 6, "like/p2/di")])
        assert next(messages) == ("insert", {"key": inbox, "score": 6, "member": "like/p2/di"})
        browser.remove(unread, where={"verb": "repost"})
        assert next(messages) == ("delete", {"key": unread, "score": 3, "member": "repost/p1/cy"})
        app.delete([(blocks, 2, "troll")])
        assert next(messages)[0] == "reset"


def test_a_watch_with_where_needs_no_list(server, app):
    with watching(server, "app", key="typed", parts=PARTS, where="verb=like") as messages:
        app.insert([("typed", 1, "repost/p1/bo")])
        app.clear([("typed", 1)])
        app.insert([("typed", 2, "like/p1/bo")])
        assert [next(messages)[0], next(messages)[1]["member"]] == ["clear", "like/p1/bo"]

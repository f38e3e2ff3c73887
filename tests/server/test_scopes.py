"""Rights and prefixes. The routes come from the OpenAPI document, so a new one is tried too."""

import base64
import json
import re

import pytest

from roshi import Client, ConfigError, feed_token
from roshi.server.access.tokens import Tokens
from tests.harness.access import SECRET, bearing, watching

TOKENS = """
write all name=admin
read reader
insert inserter
delete,clear eraser name=janitor
write inside name=timelines prefix=timeline: prefix=other:
write outside prefix=other:
"""
OPEN = {"healthz", "readyz"}
OPERATORS = {"status", "hot", "load", "rates", "prometheus"}
FEEDS = {"feed", "feed_by_query", "groups", "groups_by_query", "count", "watch", "watch_by_query"}
READS = FEEDS | {"select", "lookup", "original_select"}
INSERTS, ERASURES = {"insert", "original_insert"}, {"delete", "original_delete", "remove", "clear"}
DATA = READS | INSERTS | ERASURES


@pytest.fixture(scope="module")
def server(module_lab):
    (tokens := module_lab.folder / "tokens").write_text(TOKENS)
    (secrets := module_lab.folder / "secrets").write_text(SECRET)
    flags = ("--token-file", tokens, "--jwt-secret-file", secrets, "--access-log")
    return module_lab.server(module_lab.clusters(1), *flags).wait_until_serving("/readyz")


def statuses(server, token, *, in_query=False, with_keys=True):
    """Of each operation's own example, whose keys all begin with `timeline:`."""
    found = {}
    for path, operations in server.http.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            name = operation["operationId"]
            query = {p["name"]: p["example"] for p in operation.get("parameters", ()) if "example" in p}
            body = "requestBody" in operation and operation["requestBody"]["content"]["application/json"]
            body = (body.get("example") or body["examples"]["Named keys"]["value"]) if body else None
            if name in FEEDS and not with_keys:
                query.pop("key", None)
                body = body and {field: value for field, value in body.items() if field != "keys"}
            query, headers = (query | {"token": token}, {}) if in_query else (query, bearing(token))
            with server.http.stream(method, path, params=query, json=body, headers=headers) as answer:
                found[name] = answer.status_code
            assert str(found[name]) in operation["responses"], name
            assert ("security" in operation) == (name not in OPEN), name
    assert found.keys() == OPEN | OPERATORS | DATA, "say here which tokens open the new route"
    return found


FEED_TOKEN = feed_token(SECRET, expires_in=10**6, keys="timeline:ana")


@pytest.mark.parametrize(
    ("token", "how", "opened", "otherwise"),
    [
        (None, {}, set(), 401),
        ("wrong", {}, set(), 401),
        ("all", {}, DATA | OPERATORS, None),
        ("all", {"in_query": True}, set(), 401),
        ("reader", {}, READS | OPERATORS, 403),
        ("inserter", {}, INSERTS, 403),
        ("eraser", {}, ERASURES, 403),
        ("inside", {}, DATA, 403),
        ("outside", {}, set(), 403),
        (FEED_TOKEN, {}, set(), 403),
        (FEED_TOKEN, {"with_keys": False}, FEEDS, 403),
        (FEED_TOKEN, {"with_keys": False, "in_query": True}, FEEDS, 403),
        (feed_token(SECRET[::-1], expires_in=10**6, keys="a"), {"with_keys": False}, set(), 401),
    ],
    ids=lambda value: value[:8] if isinstance(value, str) else "",
)
def test_every_route_with_every_kind_of_token(server, token, how, opened, otherwise):
    found = statuses(server, token, **how)
    assert found == {name: 200 if name in opened | OPEN else otherwise for name in found}


def test_every_field_that_names_keys_is_held_to_the_prefixes(server):
    paths, tried = server.http.get("/openapi.json").json()["paths"], set()
    for path in ("/v1/select", "/v1/feed", "/v1/groups", "/v1/count", "/v1/watch", "/v1/remove"):
        schema = paths[path]["post"]["requestBody"]["content"]["application/json"]["schema"]
        for name, field in schema["properties"].items():
            kind = field.get("anyOf", [field])[0]
            names_keys = kind.get("items", kind) == {"type": "string"} or name == "hide"
            if names_keys and name not in ("key_prefix", "parts", "group_by"):
                body = {} if name in ("prefix", "key") else {"keys": ["timeline:a"]}
                body |= {"parts": "a/b", "group_by": "a"} if path == "/v1/groups" else {}
                body[name] = ["timeline:a", "timeline"] if "items" in kind else "timeline"
                body |= {"hide": {"a": ["timeline:a", "timeline"]}} if name == "hide" else {}
                answer = server.http.post(path, json=body, headers=bearing("inside"))
                assert (answer.status_code, "'timeline'" in answer.text) == (403, True), (path, name)
                tried.add(name)
    assert tried >= {"keys", "keys_from", "except_from", "hide_from", "hide", "unread_in", "key", "prefix"}
    assert server.http.get("/v1/watch?prefix=", headers=bearing("inside")).status_code == 403


def test_the_keys_that_a_list_leads_to_are_held_to_them_also_in_a_running_watch(server):
    lists = {"keys_from": "other:follows"}
    with Client(server.url, token="all") as admin, watching(server, "inside", **lists) as messages:
        admin.insert([("other:follows", 1, "private:bo"), ("private:bo", 1, "hidden")])
        assert list(messages) == [
            ("reset", {"reason": "the key 'private:bo' is outside this token's prefixes"})
        ]
    for route in ("feed", "count", "watch"):
        assert server.http.post(f"/v1/{route}", json=lists, headers=bearing("inside")).status_code == 403
    allowed = server.http.post("/v1/feed", json=lists | {"key_prefix": "other:"}, headers=bearing("inside"))
    assert allowed.status_code == 200


def test_nothing_of_a_write_that_oversteps_is_written(server):
    keys = ["timeline:whole", "private:whole"]
    for path, spell in (("/v1/insert", str), ("/", lambda text: base64.b64encode(text.encode()).decode())):
        events = [{"key": spell(key), "score": 1, "member": spell("m")} for key in keys]
        answer = server.http.post(path, json=events, headers=bearing("inside"))
        assert answer.json()["error"] == "the key 'private:whole' is outside this token's prefixes"
    assert server.http.post("/v1/feed", json={"keys": keys}, headers=bearing("all")).json()["events"] == []
    refused = server.http.post("/v1/clear", json=[], headers=bearing("inserter"))
    assert refused.json()["error"] == "this token may only insert: it lacks the right to clear"


def test_the_name_is_logged_and_counted(server):
    def counted():
        series = 'roshiserver_token_request_count{status="200",token="janitor"} '
        return float(server.http.get("/metrics", headers=bearing("all")).text.partition(series)[2][:3] or 0)

    before = counted()
    server.http.post(
        "/v1/clear", content=json.dumps([{"key": "a\nb", "score": 7}]), headers=bearing("eraser")
    )
    assert counted() == before + 1
    assert "127.0.0.1 with the token janitor clears 1 key: 'a\\nb' up to 7\n" in server.log
    assert re.search(r" ms id=\w+ token=janitor\n", server.log)
    assert "eraser" not in server.log
    assert FEED_TOKEN.rpartition(".")[2] not in server.log


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("read,,insert hunter2", "RIGHTS are among"),
        ("hunter2 read", "RIGHTS are among"),
        ("read t hunter2", "word 3 must be"),
        ("read hunter2 name=a prefix=", "word 4 must be"),
        ("read hunter2 name=a name=b", "one name"),
        ("read hunter2é", "printable ASCII"),
        ("read first prefix=a", "with other prefixes"),
    ],
)
def test_a_bad_line_is_named_and_not_quoted(tmp_path, line, cause):
    (tmp_path / "tokens").write_text(f"read first\n{line}\n")
    with pytest.raises(ConfigError, match=f"line 2 of .*{cause}") as caught:
        Tokens(file=tmp_path / "tokens")
    assert "hunter2" not in str(caught.value)


def test_a_token_that_is_given_twice_has_both_rights(tmp_path):
    (tmp_path / "tokens").write_bytes(b"\xef\xbb\xbfwrite t\r\n  # a comment\r\nread t\r\n")
    assert Tokens("t", None, tmp_path / "tokens").grant(b"t") == Tokens(None, "t").grant(b"t")


@pytest.mark.parametrize(
    "slip",
    [
        *("prefix=posts:", "name=admin", "prefix=", "--access-log", "--port=1", "read", "None", '""', "#"),
        *("$TOKEN", '"$TOKEN"', "${TOKEN}", "app-${TOKEN}", "$(TOKEN)", "{{.Token}}", "%TOKEN%", "<token>"),
    ],
)
def test_a_token_that_is_plainly_a_slip_is_an_error(tmp_path, slip):
    (tmp_path / "tokens").write_text(f"write {slip}\n")
    with pytest.raises(ConfigError, match=r"line 1 of .*variable"):
        Tokens(file=tmp_path / "tokens")
    with pytest.raises(ConfigError, match=r"--write-tokens: .*variable"):
        Tokens(None, f"good,{slip}")


def test_a_secret_that_was_not_expanded_is_an_error(tmp_path):
    (tmp_path / "secrets").write_text("${THE_SECRET_OF_FEED_TOKENS_IN_PRODUCTION}\n")
    with pytest.raises(ConfigError, match="not expanded"):
        Tokens(secret_file=tmp_path / "secrets")


@pytest.mark.parametrize("token", ["bmFtZQ==", "--Zq3_x-9", "a$b", "$2b$12$abc", "x{y}%z#", "reader"])
def test_a_random_token_is_no_slip(token):
    assert Tokens(None, token).grant(token.encode())

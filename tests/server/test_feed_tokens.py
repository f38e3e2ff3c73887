"""Feed tokens and CORS: what a browser on the internet meets."""

import contextlib
import time
from datetime import timedelta
from itertools import islice

import httpx
import jwt
import pytest

from roshi import AccessError, AsyncClient, Client, ConfigError, InputError, feed_token
from roshi.server.access.origins import to_origin
from roshi.server.access.tokens import Tokens
from tests.harness.access import SECRET, bearing, watching
from tests.harness.programs import run
from tests.harness.waiting import until

APP = "https://app.example"
HOME = {"keys_from": "follows", "key_prefix": "posts:", "except_from": ["mutes"], "hide_from": ["hidden"]}
FAR = 2**32


def start(lab, clusters, *flags):
    (secrets := lab.folder / "secrets").write_text(f"# the newer\n{SECRET[::-1]}\n\n{SECRET}\n")
    flags = ("--jwt-secret-file", secrets, "--write-tokens", "app", "--access-log", *flags)
    return lab.server(clusters, *flags).wait_until_serving("/readyz")


@pytest.fixture(scope="module")
def server(module_lab):
    limits = ("--max-feed-token-rows", 20, "--max-feed-token-scan", 50, "--max-feed-token-watches", 2)
    server = start(
        module_lab, module_lab.clusters(1), *limits, "--cors-origin", APP, "--cors-origin", "http://b"
    )
    with Client(server.url, token="app") as app:
        app.insert([("follows", 1, "bo"), ("follows", 1, "cy"), ("mutes", 1, "cy"), ("hidden", 1, "b2")])
        app.insert([(f"posts:{name}", n, f"{name[0]}{n}") for name in ("bo", "cy") for n in (1, 2, 3)])
        app.insert([(key, n, n) for key in ("long", "longer") for n in range(100)])
    return server


def test_the_clients_read_count_and_watch_the_tokens_feed(server):
    with Client(server.url, token=feed_token(SECRET, expires_in=timedelta(hours=1), **HOME)) as browser:
        page = browser.feed(limit=1, distinct=True)
        assert [event.member for event in page.events] == [b"b3"]
        assert [event.member for event in browser.iter_feed(page_size=1, before=page.older)] == [b"b1"]
        assert browser.count().total == 2
        with contextlib.closing(browser.watch()) as changes, Client(server.url, token="app") as app:
            assert next(changes).op == "ready"
            app.delete([("posts:cy", 9, "muted"), ("posts:bo", 9, "shown")])
            assert next(changes).member == b"shown"
        with pytest.raises(AccessError, match="leave out keys"):
            browser.feed([])
    with Client(server.url, token="app") as app, pytest.raises(InputError, match="keys is missing"):
        app.feed()


async def test_so_does_the_async_client(server):
    async with AsyncClient(server.url, token=feed_token(SECRET, expires_in=60, keys="posts:cy")) as browser:
        assert (len((await browser.feed()).events), (await browser.count()).total) == (3, 3)


def test_so_do_the_commands(server, lab):
    options = ("--url", server.url, "--token", feed_token(SECRET, expires_in=600, keys="by hand"), "--json")
    following = [lab.program(*command, *options) for command in (["watch"], ["feed", "--follow"])]
    until(lambda: "ready" in following[0].log)
    with Client(server.url, token="app") as app:
        app.insert([("by hand", 1, "news")])
    assert "news" in run("feed", *options).stdout
    assert "by hand" in run("count", *options).stdout
    until(lambda: all("news" in program.log for program in following))
    assert "give keys" in run("feed", "--token", "app", "--url", server.url, check=False).stderr


@pytest.mark.parametrize("field", ["key", "keys_from", "key_prefix", "except_from", "hide_from", "prefix"])
def test_a_request_cannot_choose_anything(server, field):
    token = feed_token(SECRET, expires_in=60, keys=["posts:bo"])
    answer = server.http.get("/v1/watch", params={field: "", "token": token})
    assert (answer.status_code, f"leave out {field}" in answer.text) == (403, True)


@pytest.mark.parametrize(
    ("claims", "algorithm", "cause"),
    [
        ({"feed": HOME}, "HS256", "lacks the claim exp"),
        ({"exp": FAR}, "HS256", "lacks the claim feed"),
        ({"exp": 1, "feed": HOME}, "HS256", "has expired"),
        ({"exp": float("inf"), "feed": HOME}, "HS256", "valid feed token"),
        ({"exp": float("nan"), "feed": HOME}, "HS256", "valid feed token"),
        ({"exp": FAR, "feed": HOME, "aud": "another"}, "HS256", "has an aud"),
        ({"exp": FAR, "feed": HOME}, "none", "signed with HS256"),
        ({"exp": FAR, "feed": {}}, "HS256", "with keys or keys_from"),
        ({"exp": FAR, "feed": ["a"]}, "HS256", "with keys or keys_from"),
        ({"exp": FAR, "feed": {"keys": "a"}}, "HS256", "must be a JSON array"),
        ({"exp": FAR, "feed": HOME | {"prefix": ""}}, "HS256", "unknown field 'prefix'"),
        ({"exp": FAR, "feed": {"keys": ["a" * 9000]}}, "HS256", "longer than the limit"),
    ],
)
def test_a_token_that_is_not_in_order_is_told_why_and_shows_nowhere(server, claims, algorithm, cause):
    token = jwt.encode(claims, None if algorithm == "none" else SECRET, algorithm)
    answer = server.http.get("/v1/feed", params={"token": token})
    assert (answer.status_code, cause in answer.json()["error"]) == (401, True), answer.text
    assert token.split(".")[1] not in answer.text + server.log


def test_any_librarys_token_works_with_any_of_the_secrets(server):
    for secret in (SECRET, SECRET[::-1]):
        token = jwt.encode({"exp": FAR, "iat": FAR - 1, "sub": 7, "feed": HOME}, secret)
        assert len(server.http.get(f"/v1/feed?limit=5&token={token}&since=0").json()["events"]) == 2


@pytest.mark.parametrize(
    ("nbf_s", "exp_s", "status"), [(2, 600, 200), (55, 600, 200), (120, 600, 401), (-60, -2, 401)]
)
def test_an_apps_clock_may_be_a_minute_ahead_but_a_token_lives_no_longer(server, nbf_s, exp_s, status):
    now = int(time.time())
    token = jwt.encode({"nbf": now + nbf_s, "exp": now + exp_s, "feed": HOME}, SECRET)
    assert server.http.get("/v1/feed", params={"token": token}).status_code == status


@pytest.mark.parametrize("route", ["feed", "watch", "feed?limit=21"])
def test_no_cache_may_keep_an_answer_to_a_token_in_the_url(server, route):
    url = httpx.URL(f"/v1/{route}").copy_add_param("token", feed_token(SECRET, expires_in=60, **HOME))
    with server.http.stream("GET", url) as answer:
        (header,) = answer.headers.get_list("cache-control")
        assert header.startswith("private, no-store")


def test_its_limits_are_its_own(server):
    def ask(route, token, **fields):
        return server.http.post(f"/v1/{route}", json=fields, headers=bearing(token)).json()

    token = feed_token(SECRET, expires_in=60, keys=["long", "longer"])
    for route, field in (("feed", "limit"), ("count", "limit"), ("feed", "max_per_key")):
        assert "--max-feed-token-rows" in ask(route, token, **{field: 21})["error"]
    assert ask("count", token) == {"counts": {"long": 10, "longer": 10}, "total": 20}
    assert ask("feed", token, before="x" * 300_000)["code"] == 413
    all_hidden = {"keys": ["long"], "hide_from": ["longer"]}
    assert ask("feed", feed_token(SECRET, expires_in=60, **all_hidden))["older"]
    assert ask("feed", "app", limit=21, **all_hidden)["older"] is None
    with watching(server, token), watching(server, None, token=token):
        refused = server.http.get("/v1/watch", params={"token": token + "="})
        assert (refused.status_code, "--max-feed-token-watches" in refused.text) == (429, True)
        with watching(server, feed_token(SECRET, expires_in=60, keys="another")):
            pass
    until(lambda: server.http.head("/v1/watch", params={"token": token}).status_code == 200)


def test_a_watch_ends_when_its_token_expires(server):
    expires_at = int(time.time()) + 2
    with watching(server, None, token=jwt.encode({"exp": expires_at, "feed": HOME}, SECRET)) as messages:
        assert list(messages) == []
    assert expires_at <= time.time() < expires_at + 5


def test_no_log_shows_a_token_of_the_query(lab):
    server = start(lab, clusters := lab.clusters(1), "--slow-request", 0.01, "--request-timeout", 1)
    token = feed_token(SECRET, expires_in=60, keys="a")
    clusters.instances[0].freeze()
    for path in ("/v1/feed", "/v1/status", "/nowhere"):
        server.http.get(path, params={"token": token})
    assert "slow: 127.0.0.1 GET /v1/feed 503" in server.log
    assert token.rpartition(".")[2] not in server.log


def test_it_learns_no_address(lab):
    clusters = lab.clusters(1)
    server, (instance,) = start(lab, clusters), clusters.instances
    token = feed_token(SECRET, expires_in=600, keys="a")
    with watching(server, token) as public, watching(server, "app", key="a") as private:
        instance.kill()
        shown = {token: [*islice(public, 1)], "app": [*islice(private, 1)]}
    for bearer, body in ((token, {}), ("app", {"keys": ["a"]})):
        for route in ("feed", "count"):
            shown[bearer].append(server.http.post(f"/v1/{route}", json=body, headers=bearing(bearer)).json())
        shown[bearer].append(server.http.get("/readyz", headers=bearing(bearer)).json())
    assert shown[token][0] == ("degraded", {"reason": "too few replicas answer"})
    assert [answer["code"] for answer in shown[token][1:]] == [503] * 3
    assert [instance.address in str(answer) for answer in shown[token]] == [False] * 4
    assert [instance.address in str(answer) for answer in shown["app"]] == [True] * 4
    assert "access-control" not in str(server.http.get("/healthz", headers={"origin": APP}).headers)


def test_cors_covers_preflights_errors_and_streams(server):
    def allowed(origin, method, path, status, headers=(), **more):
        with server.http.stream(method, path, headers={"origin": origin, **dict(headers)}, **more) as answer:
            assert (answer.status_code, answer.headers["vary"]) == (status, "origin")
            return answer.headers.get("access-control-allow-origin")

    token, preflight = feed_token(SECRET, expires_in=60, **HOME), {"access-control-request-method": "POST"}
    for origin in (APP, "http://b"):
        assert {
            allowed(origin, "OPTIONS", "/v1/count", 200, preflight),
            allowed(origin, "GET", f"/v1/watch?token={token}", 200, {"last-event-id": ""}),
            allowed(origin, "GET", f"/v1/feed?token={token}&limit=x", 400),
            allowed(origin, "GET", "/v1/feed", 401),
            allowed(origin, "GET", "/nowhere", 404),
            allowed(origin, "POST", f"/v1/feed?token={token}", 413, content=b" " * 300_000),
        } == {origin}
    assert allowed(APP + ".example", "OPTIONS", "/v1/count", 403, preflight) is None
    assert allowed(APP + ".example", "GET", f"/v1/feed?token={token}", 403) is None
    granted = server.http.options("/v1/watch", headers={"origin": APP} | preflight).headers
    assert {"authorization", "last-event-id"} <= set(granted["access-control-allow-headers"].split(", "))


def test_an_origin_is_spelled_as_browsers_do():
    assert list(map(to_origin, ["HTTPS://A.example:443/", "http://[::1]:80", "http://a:443", "*"])) == [
        *("https://a.example", "http://[::1]", "http://a:443", "*")
    ]
    for bad in ("a.example", "https://a.example/app", "https://a\r\nx: y", "null"):
        with pytest.raises(ConfigError, match="--cors-origin"):
            to_origin(bad)


def test_a_secret_closes_the_server_and_a_short_one_is_refused(tmp_path):
    (secrets := tmp_path / "secrets").write_text(SECRET)
    assert Tokens(secret_file=secrets).closed
    for text, cause in ((f"{SECRET}\nhunter2", "line 2 of .* 32 bytes"), ("\n", "holds no secret")):
        secrets.write_text(text)
        with pytest.raises(ConfigError, match=cause):
            Tokens(secret_file=secrets)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"secret": "short"}, "32 bytes"),
        ({"expires_in": 0}, "expires_in"),
        ({"keys": None}, "give keys"),
        ({"keys": b"\xff"}, "not UTF-8"),
        ({"keys": range(9000)}, "use keys_from"),
    ],
)
def test_no_useless_token_is_made(change, cause):
    with pytest.raises((InputError, ConfigError), match=cause):
        feed_token(**{"secret": SECRET, "expires_in": 1, "keys": "a"} | change)

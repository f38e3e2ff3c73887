"""The pages of other sites cannot reach a server."""

import pytest

from roshi.errors import ConfigError
from roshi.server.access.origins import OriginCheck, to_host_name
from tests.harness.traffic import fetch, send

CLEAR = '[{"key": "k", "score": 5}]'


def test_a_page_of_another_origin_cannot_clear_a_key(lab):
    http = lab.server(lab.clusters(1)).wait_until_serving("/readyz").http
    send(http, [(b"k", 1, b"m")])
    for origin in ("https://other.example", "null", "http://127.0.0.1:1"):
        answer = http.post(
            "/v1/clear", content=CLEAR, headers={"origin": origin, "content-type": "text/plain"}
        )
        assert (answer.status_code, "--cors-origin" in answer.text) == (403, True)
    assert fetch(http, [b"k"]) == [(b"k", 1, b"m")]
    assert http.post("/v1/clear", content=CLEAR, headers={"origin": str(http.base_url)}).status_code == 200
    assert fetch(http, [b"k"]) == []


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ([], set()),
        (["--no-auth"], {"roshi", "other.example"}),
        (["--write-tokens", "t"], {"roshi", "other.example"}),
        (["--no-auth", "--allow-host", "Roshi"], {"roshi"}),
    ],
)
def test_the_names_that_a_server_answers_to(lab, flags, names):
    http = lab.server(lab.clusters(1), *flags).http
    for name in ("localhost", "roshi", "other.example"):
        answer = http.get("/healthz", headers={"host": f"{name}:6302"})
        assert answer.status_code == (200 if name in {"localhost", *names} else 403)
        assert answer.is_success or "--no-auth" in answer.text


def test_only_localhost_and_addresses_are_no_names():
    check = OriginCheck((), ())
    for host in (b"LocalHost", b"localhost:1", b"127.0.0.1", b"10.0.0.1:6302", b"[::1]", b"[::1]:6302"):
        assert check.refusal({b"host": host}) is None
    for host in (b"localhost.example", b"127.0.0.1.example", b"localhost:1@a", b"[a]", b"[]", b":1", b"\xff"):
        assert "--no-auth" in check.refusal({b"host": host})
    with pytest.raises(ConfigError, match="--allow-host"):
        to_host_name("roshi:6302")


def test_a_servers_own_origin_is_known_behind_a_proxy_that_rewrites_the_host():
    check, headers = OriginCheck((), None), {b"host": b"upstream", b"origin": b"https://feeds.example"}
    assert check.refusal(headers | {b"sec-fetch-site": b"same-origin"}) is None
    assert check.refusal(headers | {b"host": b"feeds.example"}) is None
    assert check.refusal(headers)
    assert check.refusal(headers | {b"sec-fetch-site": b"same-site"})
    assert OriginCheck(["*"], None).refusal(headers) is None

"""Retries and settings, with made-up answers: nothing here opens a connection or waits."""

import json
from operator import itemgetter

import pytest

from roshi import AccessError, Client, ConfigError, InputError, OverloadedError, QuorumError, UnavailableError
from roshi.client.messages import Response
from roshi.client.servers import FIRST_PAUSE_S, MAX_PAUSE_S, Servers
from roshi.client.urls import parse_urls

A, B = "http://127.0.0.1:1", "http://127.0.0.1:2"
GOOD = Response(200, {}, b'{"inserted": 1}')
REFUSED = UnavailableError(f"{A}: refused")


def refusal(status, message, retry_after="", **more):
    body = {"error": message, "code": status, "description": "", **more}
    return Response(status, {"retry-after": retry_after}, json.dumps(body).encode())


def servers(*urls, retries=2):
    return Servers(parse_urls(urls, None), retries)


def play(servers, *outcomes):
    """The attempts made, and the result or error. The call must take exactly these outcomes."""
    call, attempts = servers.ask("insert", b"[]", itemgetter("inserted")), []
    attempts.append(next(call))
    for outcome in outcomes[:-1]:
        attempts.append(call.send(outcome))
    with pytest.raises(Exception) as end:
        call.send(outcomes[-1])
    return attempts, end.value.value if end.type is StopIteration else end.value


def test_a_round_has_no_pause_and_the_server_that_answered_is_kept():
    both = servers(A, B)
    attempts, result = play(both, REFUSED, REFUSED, REFUSED, GOOD)
    assert result == 1
    assert [(a.server.url, a.pause_s > 0) for a in attempts] == [(A, 0), (B, 0), (A, 1), (B, 0)]
    assert play(both, GOOD)[0][0].server.url == B


def test_pauses_grow_to_a_limit_and_retries_end():
    attempts, error = play(servers(A, retries=9), *[REFUSED] * 10)
    assert type(error) is UnavailableError
    for number, attempt in enumerate(attempts[1:]):
        longest = min(FIRST_PAUSE_S * 2**number, MAX_PAUSE_S)
        assert longest / 2 <= attempt.pause_s <= longest
    assert len({attempt.pause_s for attempt in attempts}) == 10


@pytest.mark.parametrize(("header", "least_s"), [("7", 7), ("soon", 0), ("-3", 0), ("nan", 0)])
def test_retry_after_is_honoured(header, least_s):
    attempts, _ = play(servers(A), refusal(503, "busy", header), GOOD)
    assert least_s < attempts[1].pause_s <= least_s + FIRST_PAUSE_S


@pytest.mark.parametrize("header", ["3600", "Fri, 31 Dec 9999 00:00:00 GMT"])
def test_a_very_long_retry_after_ends_the_call(header):
    assert type(play(servers(A), refusal(503, "busy", header))[1]) is UnavailableError


@pytest.mark.parametrize(("status", "kind"), [(400, InputError), (413, InputError), (403, AccessError)])
def test_what_no_server_would_take_is_sent_once(status, kind):
    assert type(play(servers(A, B), refusal(status, "no"))[1]) is kind


def test_the_error_has_every_cause_and_the_most_telling_kind():
    _, error = play(servers(A, B, retries=0), REFUSED, refusal(503, "no write quorum \x1b[2J", kind="quorum"))
    assert type(error) is QuorumError
    assert str(error) == f"{A}: refused; {B}: no write quorum \\x1b[2J"


@pytest.mark.parametrize(
    ("status", "kind"),
    [
        (200, ConfigError),
        (302, ConfigError),
        (401, AccessError),
        (429, OverloadedError),
        (502, UnavailableError),
    ],
)
@pytest.mark.parametrize("body", [b"<p>Bearer s3cret", b'{"error": "s3cret"}', b"[]"])
def test_a_strangers_answer_is_named_and_not_quoted(status, kind, body):
    _, error = play(servers(A, retries=0), Response(status, {}, body))
    assert type(error) is kind
    assert f"HTTP {status}" in str(error) and "not roshi's" in str(error) and "s3cret" not in str(error)


def test_a_wrong_url_is_asked_only_once():
    attempts, _ = play(servers(A, B), Response(404, {}, b""), REFUSED, GOOD)
    assert [attempt.server.url for attempt in attempts] == [A, B, B]


def test_a_urls_user_and_password_become_basic_authentication():
    (server,) = parse_urls("http://me:p%40ss@127.0.0.1:1/roshi/", None)
    assert (server.url, server.headers["authorization"]) == (A + "/roshi", "Basic bWU6cEBzcw==")


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("HTTP://LocalHost", ("http://localhost", False, "localhost", 80, "")),
        ("https://[::1]/a b/%2F/", ("https://[::1]/a%20b/%2F", True, "::1", 443, "/a%20b/%2F")),
        ("http://bücher.test:8", ("http://xn--bcher-kva.test:8", False, "xn--bcher-kva.test", 8, "")),
    ],
)
def test_a_url_is_taken_apart(url, parts):
    (server,) = parse_urls(url, None)
    assert (server.url, server.tls, server.host, server.port, server.prefix) == parts


@pytest.mark.parametrize(
    "options",
    [
        {"url": []},
        {"url": "127.0.0.1:6302"},
        {"url": "http://127.0.0.1:99999"},
        {"url": "http://a..b"},
        {"url": "redis://:s3cret@127.0.0.1"},
        {"url": "http://me:s3cret/x@127.0.0.1"},
        {"url": "http://me:1/s3cret@127.0.0.1"},
        {"url": A + "?token=s3cret"},
        {"url": "http://me:s3cret@127.0.0.1", "token": "s3cret"},
        {"token": "s3cret\n"},
        {"token": ""},
        {"timeout_s": 0},
        {"url": "http://127.0.0.1\n:1"},
        {"url": None},
        {"unit": "ns"},
        {"retries": -1},
        {"max_events": 0},
        {"ca_file": __file__},
        {"ca_file": __file__ + ".missing"},
    ],
)
def test_bad_settings_are_refused_without_their_secrets(options):
    with pytest.raises(ConfigError) as caught:
        Client(**{"url": A} | options)
    assert "s3cret" not in str(caught.value)

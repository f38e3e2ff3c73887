"""Files that change while the server runs: tokens, secrets and certificates."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import ssl
from unittest.mock import Mock

import httpx
import pytest
import trustme

from roshi import feed_token
from roshi.server.access.tokens import Tokens
from roshi.support import followed
from tests.harness.access import SECRET, bearing, swap, watching
from tests.harness.ports import free_port
from tests.harness.waiting import until


def statuses(server, token, **options):
    """Over new connections, enough to meet both workers. None stands for a failed one."""
    found = set()
    limits, options = httpx.Limits(max_keepalive_connections=0), {"verify": False} | options
    with httpx.Client(headers=bearing(token), trust_env=False, limits=limits, **options) as http:
        for _ in range(12):
            try:
                found.add(http.get(f"{server.url}/v1/feed?key=a").status_code)
            except httpx.TransportError:
                found.add(None)
    return found


def replace_workers(server):
    for worker in (dead := server.children()):
        os.kill(worker, signal.SIGKILL)
    until(lambda: len(set(server.children()) - set(dead)) == len(dead))


def pair(authority):
    return authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes()


def trusting(authority):
    authority.configure_trust(context := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    return context


def test_a_change_is_taken_once_it_is_still_and_a_bad_one_is_logged_once(tmp_path, caplog):
    (file := tmp_path / "number").write_text("1")
    number = followed.Followed([file], lambda: int(file.read_text()))
    file.write_text("22")
    number.check(settle_s=600)
    assert number.value == 1
    for spoil in (lambda: None, lambda: file.write_text(""), file.unlink):
        spoil()
        number.check(settle_s=0)
        number.check(settle_s=0)
        assert number.value == 22
    assert caplog.text.count("cannot reload") == 2


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    pipe_value = followed.Followed([pipe], itertools.count().__next__)
    followed.reload_all()
    assert pipe_value.value == 0


def test_all_workers_follow_tokens_and_secrets_and_end_the_watches_of_revoked_ones(lab):
    tokens = swap(lab.folder / "tokens", "read old\nwrite kept\nread narrowed\n")
    secrets = swap(lab.folder / "secrets", SECRET)
    server = lab.server(lab.clusters(1), "--token-file", tokens, "--jwt-secret-file", secrets, workers=2)
    until(lambda: statuses(server, "old") == {200})
    with contextlib.ExitStack() as stack:
        old, kept, narrowed = (
            stack.enter_context(watching(server, t, key="a")) for t in ("old", "kept", "narrowed")
        )
        signed = stack.enter_context(watching(server, feed_token(SECRET, expires_in=600, keys="a")))
        swap(tokens, "read new\nwrite kept\nread narrowed prefix=b\n")
        secrets.write_text(SECRET[::-1])
        until(lambda: (statuses(server, "old"), statuses(server, "new")) == ({401}, {200}), 5)
        assert [*old, *narrowed, *signed] == []
        server.http.post(
            "/v1/insert", json=[{"key": "a", "score": 1, "member": "m"}], headers=bearing("kept")
        )
        assert next(kept)[0] == "insert"
    swap(tokens, "read newer\nbroken\n")
    until(lambda: server.log.count(f"line 2 of {tokens}") == 3)
    replace_workers(server)
    until(lambda: statuses(server, "newer") == {200})
    assert statuses(server, "new") == statuses(server, "old") == {401}


def test_a_removed_token_is_revoked_although_another_line_is_broken(lab):
    tokens = swap(lab.folder / "tokens", "write leaked\nwrite mistyped\nread ops\n")
    server = lab.server(lab.clusters(1), "--token-file", tokens, workers=2)
    server.http.headers.update(bearing("ops"))
    server.wait_until_serving("/readyz")

    def shown():
        advice = server.http.get("/v1/status").json()["advice"]
        lines = [each["message"] for each in advice if str(tokens) in each["message"]]
        return [line[:6] for line in lines], server.metrics()["roshiserver_access_problems"]

    swap(tokens, "wirte mistyped\nread ops\n")
    until(lambda: statuses(server, "leaked") == statuses(server, "mistyped") == {401})
    until(lambda: shown() == (["line 1"], 1))
    assert "mistyped" not in server.log + server.http.get("/v1/status").text
    swap(tokens, "write mistyped\nread ops\n")
    until(lambda: (statuses(server, "mistyped"), shown()) == ({200}, ([], 0)))


@pytest.mark.parametrize("text", [None, "", "broken", "write old\nwrite old prefix=a"])
def test_a_file_that_is_gone_empty_or_unclear_grants_nothing(tmp_path, text):
    (file := tmp_path / "tokens").write_text("write old")
    (secrets := tmp_path / "secrets").write_text(SECRET)
    tokens, signed = (
        Tokens("flag", None, file, secrets),
        feed_token(SECRET, expires_in=600, keys="a").encode(),
    )
    assert tokens.grant(b"old") and tokens.feed_grant(signed)
    for path in (file, secrets):
        if text is None:
            path.unlink()
        else:
            path.write_text(text)
    followed.reload_all()
    assert tokens.grant(b"old") is tokens.feed_grant(signed) is None
    assert tokens.closed and tokens.grant(b"flag")
    assert all(str(path) in str(tokens.problems()) for path in (file, secrets))


def test_a_file_that_could_not_be_read_is_tried_again(tmp_path):
    (file := tmp_path / "file").touch()
    load = Mock(side_effect=["first", OSError("too many open files"), "second"])
    value = followed.Followed([file], load, fallback="nothing")
    value.reload()
    assert value.value == "nothing"
    value.check(settle_s=0)
    assert (value.value, value.failure) == ("second", None)


def test_a_request_that_began_earlier_is_judged_by_what_its_token_opens_now(lab):
    tokens = swap(lab.folder / "tokens", "write gone\nwrite weaker\nwrite narrowed\nwrite renamed\n")
    secrets = swap(lab.folder / "secrets", SECRET)
    server = lab.server(lab.clusters(1), "--token-file", tokens, "--jwt-secret-file", secrets)
    server.wait_until_serving("/readyz")
    event = '[{"key":"a","score":1,"member":"m"}]'
    requests = [(token, "insert", event) for token in ("gone", "weaker", "narrowed", "renamed")]
    requests.append((feed_token(SECRET, expires_in=600, keys="a"), "feed", "{}"))
    with contextlib.ExitStack() as stack:
        address, begun = ("127.0.0.1", httpx.URL(server.url).port), []
        for token, route, body in requests:
            peer = stack.enter_context(socket.create_connection(address, 20))
            head = f"Authorization: Bearer {token}\r\nContent-Length: {len(body)}\r\nExpect: 100-continue"
            peer.sendall(f"POST /v1/{route} HTTP/1.1\r\nHost: localhost\r\n{head}\r\n\r\n".encode())
            assert peer.recv(99).startswith(b"HTTP/1.1 100")
            begun.append((peer, body.encode()))
        swap(tokens, "read weaker\nwrite narrowed prefix=b\nwrite renamed name=new\n")
        swap(secrets, SECRET[::-1])
        until(lambda: server.log.count("reloaded") == 4)
        for peer, body in begun:
            peer.sendall(body)
        assert [int(peer.recv(12)[9:]) for peer, _ in begun] == [401, 403, 403, 200, 401]


def test_a_hangup_reloads_and_stops_nothing(lab):
    (tokens := lab.folder / "tokens").write_text("read t")
    secrets, cert = swap(lab.folder / "secrets", SECRET), swap(lab.folder / "cert", pair(ca := trustme.CA()))
    options = "--token-file", tokens, "--jwt-secret-file", secrets, "--tls-cert", cert
    server = lab.server(lab.clusters(1), *options, workers=2, verify=trusting(ca))
    workers = server.children()
    os.kill(server.process.pid, signal.SIGHUP)
    until(lambda: [server.log.count(f"reloaded {path}") for path in (tokens, secrets, cert)] == [3, 3, 3])
    assert statuses(server, "t", verify=trusting(ca)) == {200}
    assert server.children() == workers
    assert server.stop() == 0


def test_a_hangup_still_ends_roshi_dev(lab):
    dev = lab.program("dev", "--port", free_port(), "--workers", 1, "--clusters", 1, "--instances", 1)
    until(lambda: "Ctrl-C" in dev.log, 60)
    dev.signal_all(signal.SIGHUP)
    assert dev.process.wait(30) == 0


def test_a_renewed_certificate_is_served_and_a_broken_one_is_not(lab):
    old, new = trustme.CA(), trustme.CA()
    cert = swap(lab.folder / "cert", pair(old))
    server = lab.server(lab.clusters(1), "--tls-cert", cert, workers=2, verify=trusting(old))
    until(lambda: statuses(server, None, verify=trusting(old)) == {200})
    swap(cert, pair(new))
    until(lambda: statuses(server, None, verify=trusting(new)) == {200}, 5)
    one, another = old.issue_cert("127.0.0.1"), old.issue_cert("127.0.0.1")
    swap(cert, one.private_key_pem.bytes() + another.cert_chain_pems[0].bytes())
    until(lambda: server.log.count("cannot reload") == 3)
    assert statuses(server, None, verify=trusting(new)) == {200}
    replace_workers(server)
    until(lambda: statuses(server, None, verify=trusting(new)) == {200})


@pytest.mark.skipif(not shutil.which("redis-server"), reason="the bundled Valkey has no TLS")
def test_a_renewed_client_certificate_is_shown_to_redis(lab):
    old, new, port = trustme.CA(), trustme.CA(), free_port()
    texts = {
        "old-ca": old.cert_pem.bytes(),
        "new-ca": new.cert_pem.bytes(),
        "redis": pair(old),
        "cert": pair(old),
    }
    old_ca, new_ca, its_own, cert = (str(swap(lab.folder / name, text)) for name, text in texts.items())
    files = ("--tls-cert-file", its_own, "--tls-key-file", its_own, "--tls-ca-cert-file", old_ca)
    instance = lab.instance("--tls-port", str(port), *files, binary="redis-server")
    server = lab.server(f"rediss://127.0.0.1:{port}", "--redis-ca", old_ca, "--redis-cert", cert)
    until(lambda: statuses(server, None) == {200})
    instance.client.config_set("tls-ca-cert-file", new_ca)
    instance.client.client_kill_filter(_type="normal", skipme=True)
    until(lambda: statuses(server, None) == {503})
    swap(lab.folder / "cert", pair(new))
    until(lambda: statuses(server, None) == {200} and server.log.count("reloaded") == 2)
    swap(lab.folder / "cert", "broken")
    until(lambda: server.log.count("cannot reload") == 2)
    replace_workers(server)
    until(lambda: statuses(server, None) == {200})

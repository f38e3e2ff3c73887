"""Tokens, TLS and Redis passwords."""

import codecs
import json
import re
import shutil
import ssl
from types import SimpleNamespace

import pytest
import trustme

from roshi import ConfigError
from roshi.server.access.token_files import MAX_FILE_BYTES
from roshi.server.access.tokens import Tokens
from roshi.server.http.sockets import is_loopback
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.traffic import Traffic, fetch, send
from tests.harness.waiting import until

READS = [("GET", "/", []), ("POST", "/v1/select", {"keys": []}), ("POST", "/v1/feed", {"keys": []})]
READS += [("POST", "/v1/count", {"keys": []}), ("POST", "/v1/lookup", [])]
READS += [("GET", path, None) for path in ("/v1/feed?key=a", "/v1/status", "/metrics")]
WRITES = [("POST", "/", []), ("DELETE", "/", []), ("POST", "/v1/insert", []), ("POST", "/v1/delete", [])]
WRITES += [("POST", "/v1/clear", [])]


@pytest.fixture
def authority(tmp_path):
    """The CA's file, and a file with the key and certificate for 127.0.0.1."""
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    return tmp_path / "ca.pem", tmp_path / "cert.pem"


def test_tokens_guard_every_data_and_status_route(lab):
    (lab.folder / "tokens").write_text("# for the feed service\nwrite w-secret\n")
    server = lab.server(
        lab.clusters(1), "--token-file", lab.folder / "tokens", env={"ROSHI_READ_TOKENS": "x, r-secret"}
    )

    def statuses(routes, token):
        headers = {"authorization": f"bearer {token}"} if token else {}
        return {
            server.http.request(m, path, json=body, headers=headers).status_code for m, path, body in routes
        }

    for token, reads, writes in (
        (None, 401, 401),
        ("w-secre", 401, 401),
        ("r-secret", 200, 403),
        ("w-secret", 200, 200),
    ):
        assert (statuses(READS, token), statuses(WRITES, token)) == ({reads}, {writes})
    assert statuses([("GET", "/healthz", None), ("GET", "/readyz", None)], None) == {200}
    assert "secret" not in server.log


@pytest.mark.parametrize(("text", "cause"), [("", "holds no token"), ("hunter2\n", "line 1 of")])
def test_a_broken_token_file_never_leaves_the_server_open(tmp_path, text, cause):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(ConfigError, match=cause) as caught:
        Tokens(None, None, tmp_path / "tokens")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("start", [b"", codecs.BOM_UTF8])
def test_a_token_file_over_the_limit_is_refused_and_not_cut(tmp_path, start):
    kept = start + b"#".ljust(MAX_FILE_BYTES - len(start) - len(b"\nwrite ab")) + b"\nwrite ab"
    (path := tmp_path / "tokens").write_bytes(kept)
    assert Tokens(None, None, path).grant(b"ab")
    path.write_bytes(kept + b" prefix=a:")
    with pytest.raises(ConfigError, match="longer than the limit"):
        Tokens(None, None, path)


def test_https(lab, authority):
    ca, cert = authority
    flags = ("--tls-cert", cert, "--shutdown-timeout", 600)
    server = lab.server(lab.clusters(1), *flags, verify=ssl.create_default_context(cafile=ca))
    send(server.http, [(b"k", 1, b"m")])
    assert fetch(server.http, [b"k"]) == [(b"k", 1, b"m")]
    large = [(b"large", n, b"%05d" % n * 10_000) for n in range(300, 0, -1)]
    send(server.http, large)
    assert fetch(server.http, [b"large"], limit=300) == large
    assert server.stop(20) == 0  # our idle connection does not hold it up


def test_passwords_and_users_work_across_a_reshard_and_show_nowhere(lab):
    a, b, c = (
        lab.instance(password="s3cr@t-a"),
        lab.instance(password="s3cr-admin"),
        lab.instance(password="s3cr-c"),
    )
    rights = ("~*", "+@read", "+@write", "+@scripting", "+select", "-@dangerous")
    b.client.execute_command("ACL", "SETUSER", "roshi", "on", ">s3cr@t-a", *rights)
    passwords = lab.folder / "passwords"
    passwords.touch()
    before = f"redis://:s3cr%40t-a@{a.address}"
    after = f"{before},redis://roshi:s3cr%40t-a@{b.address},redis://:s3cr-c@{c.address}"
    server = lab.server(before, "--redis-password-file", passwords)
    command = ("reshard", "--redis", before, "--to", after, "--yes", "--redis-password-file", passwords)
    refused = run(*command, check=False)
    assert f"running servers cannot know the password of {c.address}" in refused.stderr
    passwords.write_text("s3cr-c\n")
    with Traffic(server) as traffic:
        done = run(*command)
    assert a.sets() | b.sets() | c.sets() == traffic.model.sets()
    assert min(len(instance.sets()) for instance in (a, b, c)) > 0
    c.client.config_set("requirepass", "changed")
    c.client.client_kill_filter(_type="normal", skipme=True)
    until(lambda: "wrong password" in server.http.get("/readyz").text)
    shown = [server.http.get(path).text for path in ("/readyz", "/v1/status", "/metrics")]
    shown += [server.log, refused.stderr, done.stdout, done.stderr, str(a.client.hgetall("roshi:topology"))]
    shown += [run("status", "--redis", after, check=False).stdout]
    assert "s3cr" not in "".join(shown)


@pytest.mark.skipif(not shutil.which("redis-server"), reason="the bundled Valkey has no TLS")
def test_tls_to_redis_also_for_an_added_instance(lab, authority):
    ca, cert = authority
    files = ("--tls-cert-file", cert, "--tls-key-file", cert, "--tls-ca-cert-file", ca)
    ports = [free_port(), free_port()]
    instances = [
        lab.instance("--tls-port", str(port), *map(str, files), binary="redis-server") for port in ports
    ]
    first, second = (f"rediss://127.0.0.1:{port}" for port in ports)
    assert "certificate verify failed" in run("status", "--redis", first, check=False).stderr
    trust = ("--redis-ca", ca, "--redis-cert", cert)
    with Traffic(lab.server(first, *trust)) as traffic:
        run("reshard", "--redis", first, "--to", second, "--yes", *trust)
    assert [instance.sets() for instance in instances] == [{}, traffic.model.sets()]


def test_unix_sockets_and_databases(lab, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "r"
    instance = lab.instance("--unixsocket", str(path))
    farm = f"unix://{path}?db=1;redis://{instance.address}/2"
    done = run("import", "-", "--redis", farm, "--json", stdin=b'{"key": "k", "score": 1, "member": "m"}')
    assert json.loads(done.stdout)["imported"] == 1
    assert {name: db["keys"] for name, db in instance.client.info("keyspace").items()} == {"db1": 3, "db2": 3}


#: The server is only told that it is exposed: tests bind nothing but loopback.
EXPOSED = """
import roshi.server.processes.supervisor as s, roshi.cli.main as m
s.is_loopback = lambda _: False
m.main()
"""


def test_a_server_with_no_token_does_not_listen_beyond_loopback(lab):
    arguments = ("serve", "--redis", lab.clusters(1), "--port", free_port())
    done = run("-c", EXPOSED, *arguments, program="python", check=False)
    assert (done.returncode, "--no-auth" in done.stderr) == (2, True)


@pytest.mark.parametrize(("name", "meant"), [("WRITE_TOKEN", "WRITE_TOKENS"), ("TOKENS_FILE", "TOKEN_FILE")])
def test_a_misspelt_access_variable_starts_no_open_server(lab, name, meant):
    serve = ("serve", "--redis", lab.clusters(1), "--port", free_port())
    done = run(*serve, env={f"ROSHI_{name}": "value"}, check=False, timeout_s=30)
    assert (done.returncode, f"set ROSHI_{meant}" in done.stderr) == (2, True)


@pytest.mark.parametrize("name", ["READ_TOKENS", "WRITE_TOKENS", "TOKEN_FILE", "JWT_SECRET_FILE", "TLS_CERT"])
def test_an_access_setting_that_is_present_and_empty_is_an_error(lab, name):
    serve = ("serve", "--redis", lab.clusters(1), "--port", free_port())
    done = run(*serve, env={f"ROSHI_{name}": ""}, check=False, timeout_s=30)
    assert (done.returncode, f"ROSHI_{name} is set but empty" in done.stderr) == (2, True)
    assert run(*serve, f"--{name.lower().replace('_', '-')}=", check=False, timeout_s=30).returncode == 2


@pytest.mark.parametrize(("tokens", "warnings"), [(("--no-auth",), 1), (("--write-tokens", "t"), 0)])
def test_listening_beyond_loopback_takes_a_token_or_no_auth(lab, tokens, warnings):
    port = free_port()
    arguments = ("serve", "--init", "--redis", lab.clusters(1), "--port", port, "--workers", 2, *tokens)
    server = lab.http_program("-c", EXPOSED, *arguments, port=port, program="python").wait_until_serving()
    assert server.log.count("beyond loopback") == warnings
    addresses = ("127.0.0.2", "::1", "0.0.0.0", "::")
    sockets = [SimpleNamespace(getsockname=lambda address=address: (address, 1)) for address in addresses]
    assert list(map(is_loopback, sockets)) == [True, True, False, False]


def test_the_access_log_holds_no_member_and_no_token(lab):
    server = lab.server(lab.clusters(1), "--access-log", "--log-format", "json", "--write-tokens", "s3cret")
    server.http.get("/v1/feed?key=a")
    server.http.headers["authorization"] = "Bearer s3cret"
    send(server.http, [(b"k", 1, b"s3cret")])
    cursor = server.http.get("/v1/feed?key=k").json()["newer"]
    page = server.http.get(f"/v1/feed?key=k&after={cursor}")
    server.http.get("/nowhere")
    lines = [line for line in map(json.loads, server.log.splitlines()) if line["logger"] == "roshi.access"]
    assert [(line["method"], line["path"], line["status"]) for line in lines[-5:]] == [
        ("GET", "/v1/feed", 401),
        ("POST", "/v1/insert", 200),
        ("GET", "/v1/feed", 200),
        ("GET", "/v1/feed", 200),
        ("GET", "/nowhere", 404),
    ]
    line = rf"127.0.0.1 GET /v1/feed 200 {len(page.content)} B [\d.]+ ms id={page.headers['x-request-id']}"
    assert re.fullmatch(line, lines[-2]["message"])
    assert "s3cret" not in server.log
    assert cursor not in server.log

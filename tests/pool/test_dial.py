"""Opening connections. Where no script runs, fakeredis stands in for a process."""

import asyncio
import gc
import shutil
import socket
import ssl
import threading
import warnings

import pytest
import redis
import trustme
import uvloop
from fakeredis import TcpFakeServer

from roshi import ConfigError, Farm, UnavailableError
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.connections.tls import TlsContexts
from roshi.pool.resp import pack
from tests.harness.names import Names
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.waiting import eventually, until


@pytest.fixture(scope="module")
def fake_port():
    with TcpFakeServer(("127.0.0.1", free_port())) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


@pytest.fixture
def names(monkeypatch):
    names = Names(monkeypatch, healthy=["127.0.0.1"])
    yield names
    names.release()


def dialer_for(farm, **settings):
    return Dialer(parse_farm(farm), ConnectionSettings(**{"timeout_s": 10} | settings))


async def ask(wire, *command):
    reply = asyncio.get_running_loop().create_future()
    wire.send(pack(command), reply.set_result)
    return await reply


async def once(dialer, address, *command):
    wire = await dialer.dial(address)
    try:
        return await ask(wire, *command)
    finally:
        wire.close("done")


async def on(url, *command, **settings):
    return await once(dialer_for(url, **settings), parse_farm(url).instances[0].address, *command)


async def check_takeover(dialer, address):
    """All that we assume of redis-py's insides: the socket is ours alone, and it keeps its options."""
    with warnings.catch_warnings(record=True, action="always", category=ResourceWarning) as complaints:
        wire = await dialer.dial(address)
        gc.collect(1)
    assert [str(complaint.message) for complaint in complaints] == []
    assert await ask(wire, "ECHO", b"x" * 300_000) == b"x" * 300_000
    sock = wire._transport.get_extra_info("socket")
    assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    assert sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    assert await ask(wire, "CLIENT", "GETNAME") == b"roshi"
    await ask(wire, "QUIT")
    await eventually(lambda: wire.closed == "connection lost")


@pytest.mark.parametrize("run_loop", [asyncio.run, uvloop.run])
def test_the_wire_takes_over_the_socket(lab, run_loop):
    address = lab.instance().address
    run_loop(check_takeover(dialer_for(address), address))


async def test_the_database_is_selected(fake_port):
    await on(f"redis://127.0.0.1:{fake_port}/3", "SET", "where", "3")
    assert await on(f"redis://127.0.0.1:{fake_port}/3", "GET", "where") == b"3"
    assert await on(f"127.0.0.1:{fake_port}", "GET", "where") is None


async def test_names_that_hang_hold_up_no_other_and_do_not_pile_up(fake_port, names):
    dead = [f"dead{n}:1" for n in range(40)]
    dialer = dialer_for(",".join(dead), connect_timeout_s=0.05)
    for _ in range(3):
        failures = await asyncio.gather(*map(dialer.dial, dead), return_exceptions=True)
        assert set(map(str, failures)) == {"timed out: its name did not resolve within 0.05 s"}
    assert await on(f"healthy:{fake_port}", "PING") == b"PONG"
    assert set(names.asked.values()) == {1}


async def test_a_name_that_resolves_too_late_for_one_dial_serves_the_next(fake_port, names):
    dialer = dialer_for(address := f"slow:{fake_port}", connect_timeout_s=0.5)
    with pytest.raises(ConnectionError, match="did not resolve"):
        await dialer.dial(address)
    names.known["slow"] = ["127.0.0.1"]
    names.release()
    assert await once(dialer, address, "PING") == b"PONG"
    assert names.asked["slow"] == 1


async def test_each_address_of_a_name_is_tried(fake_port, names):
    names.known["two"] = ["::1", "127.0.0.1"]
    assert await on(f"two:{fake_port}", "PING") == b"PONG"
    with pytest.raises(ConnectionError, match=r"^connection refused$"):
        await on(f"healthy:{free_port()}")
    names.release()
    with pytest.raises(ConnectionError, match="Name or service not known"):
        await on("unknown:1")


@pytest.fixture(scope="module")
def guarded(module_lab):
    instance = module_lab.instance(password="s3cr-default")
    instance.client.execute_command("ACL", "SETUSER", "ada", "on", ">s3cr-ada", "~*", "+@all")
    (module_lab.folder / "passwords").write_text("s3cr-other\ns3cr-ada\n")
    return instance.address, module_lab.folder / "passwords"


async def test_a_lone_word_is_a_password_and_never_a_user_name(guarded):
    address, passwords = guarded
    for file in (None, passwords):
        assert await on(f"redis://s3cr-default@{address}", "ACL", "WHOAMI", password_file=file) == b"default"
    assert await on(f"redis://ada:@{address}", "ACL", "WHOAMI", password_file=passwords) == b"ada"
    with pytest.raises(ConnectionError, match="wrong password"):
        await on(f"redis://ada@{address}", "ACL", "WHOAMI", password_file=passwords)


async def test_a_lone_word_also_opens_instances_that_only_the_topology_names(guarded):
    address, passwords = guarded
    dialer = dialer_for("redis://s3cr-default@127.0.0.1:1", password_file=passwords)
    dialer.meet(parse_farm(f"redis://s3cr-default@{address}").instances)
    assert await once(dialer, address, "ACL", "WHOAMI") == b"default"


async def test_a_lone_password_is_neither_shown_nor_stored(guarded, caplog):
    address, _ = guarded
    with pytest.raises(UnavailableError, match="wrong password") as refused:
        async with Farm.connect(f"redis://s3cr-typo@{address}", init=True):
            pass
    async with Farm.connect(f"redis://s3cr-default@{address}", init=True):
        with redis.Redis.from_url(f"redis://:s3cr-default@{address}") as client:
            stored = client.hgetall("roshi:topology")
    assert stored
    assert "s3cr" not in f"{refused.value} {caplog.text} {stored}"


async def test_a_refusal_is_given_in_redis_own_words_unless_they_may_hold_the_password(lab, guarded):
    with pytest.raises(ConnectionError, match=r"^NOAUTH"):
        await on(guarded[0])
    with pytest.raises(ConnectionError, match="DB index is out of range"):
        await on(f"redis://:s3cr-default@{guarded[0]}/99")
    without_auth = lab.instance("--rename-command", "AUTH", "")
    with pytest.raises(ConnectionError, match=r"^wrong password or user name, or no password known$"):
        await on(f"redis://:s3cr@{without_auth.address}")


def test_cluster_mode_is_named_at_the_start(lab):
    instance = lab.instance("--cluster-enabled", "yes", "--cluster-port", str(free_port()))
    server = lab.server(instance.address)
    until(lambda: "needs `cluster-enabled no`" in server.log)
    instance.client.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
    assert "needs `cluster-enabled no`" in run("status", "--redis", instance.address, check=False).stderr


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        # As recorded from Redis 6.2.
        (
            b"+OK\r\n:0\r\n-ERR Error compiling script (new function): user_script:1: "
            b"unexpected symbol near '#'\r\n",
            "needs Redis 7.0 or later",
        ),
        (b"-DENIED Redis is running in protected mode\r\n", "^DENIED Redis is running"),
        (b"-ERR max number of clients reached\r\n", "max number of clients"),
        (b"+OK\r\n-LOADING Redis is loading\r\n", "^LOADING Redis is loading"),
        (b"HTTP/1.1 400 Bad Request\r\n", "does not speak the Redis protocol"),
        (b"", "^connection lost$"),
    ],
)
async def test_an_instance_that_cannot_serve_is_refused_with_the_cause(replies, cause):
    async def answer(reader, writer):
        await reader.readuntil(b"return 1\r\n$1\r\n0\r\n")
        writer.write(replies)
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", port := free_port()):
        with pytest.raises(ConnectionError, match=cause):
            await on(f"127.0.0.1:{port}")


@pytest.fixture(scope="module")
def secured(module_lab):
    """The port of a Redis called `healthy` that wants a client certificate, and the folder of the files."""
    if not shutil.which("redis-server"):
        pytest.skip("the bundled Valkey has no TLS")
    folder, ca, port = module_lab.folder, trustme.CA(), free_port()
    ca.cert_pem.write_to_path(folder / "ca")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca")
    ca.issue_cert("healthy").private_key_and_cert_chain_pem.write_to_path(folder / "cert")
    files = ("--tls-cert-file", folder / "cert", "--tls-key-file", folder / "cert")
    options = ("--tls-port", port, *files, "--tls-ca-cert-file", folder / "ca")
    module_lab.instance(*map(str, options), binary="redis-server")
    return port, folder


@pytest.mark.parametrize("run_loop", [asyncio.run, uvloop.run])
def test_the_wire_takes_over_a_tls_socket(secured, names, run_loop):
    port, folder = secured
    address = f"rediss://healthy:{port}"
    run_loop(check_takeover(dialer_for(address, ca_file=folder / "ca", cert_file=folder / "cert"), address))


async def test_tls_options_in_the_url(secured, names):
    port, folder = secured
    numeric = f"rediss://127.0.0.1:{port}?ssl_certfile={folder}/cert"
    trusting = f"{numeric}&ssl_ca_certs={folder}/ca"
    for url, cause in ((numeric, "certificate verify failed"), (trusting, "IP address mismatch")):
        with pytest.raises(ConnectionError, match=cause):
            await on(url)
    named = trusting.replace("127.0.0.1", "healthy")
    for url in (named, f"{trusting}&ssl_check_hostname=false", f"{numeric}&ssl_cert_reqs=none"):
        assert await on(url, "PING") == b"PONG"


async def test_a_name_with_a_trailing_dot_matches_its_certificate(secured, names):
    port, folder = secured
    names.known["healthy."] = names.known.pop("healthy")
    files = {"ca_file": folder / "ca", "cert_file": folder / "cert"}
    assert await on(f"rediss://healthy.:{port}", "PING", **files) == b"PONG"


async def test_the_ca_flag_takes_the_place_of_the_systems_cas(secured, names, monkeypatch):
    port, folder = secured
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "ca"))
    assert await on(f"rediss://healthy:{port}", "PING", cert_file=folder / "cert") == b"PONG"
    with pytest.raises(ConnectionError, match="certificate verify failed"):
        await on(f"rediss://healthy:{port}", cert_file=folder / "cert", ca_file=folder / "other-ca")


@pytest.mark.parametrize("pinned", [False, True])
def test_an_added_instance_gets_only_the_tls_options_that_all_urls_share(tmp_path, pinned):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca")
    flag = "ssl_exclude_verify_flags=VERIFY_X509_TRUSTED_FIRST"
    spec = parse_farm(f"rediss://a?{flag}&ssl_cert_reqs=none;rediss://b?{flag};c:1")
    contexts = TlsContexts(spec, ConnectionSettings(ca_file=tmp_path / "ca" if pinned else None))
    lax, added = contexts.for_address("rediss://a:6379"), contexts.for_address("rediss://added:1")
    assert (lax.verify_mode, added.verify_mode) == (ssl.CERT_NONE, ssl.CERT_REQUIRED)
    assert not added.verify_flags & ssl.VERIFY_X509_TRUSTED_FIRST


@pytest.mark.parametrize("option", ["ssl_ca_certs=/no/such", "ssl_cert_reqs=some", "ssl_min_version=1"])
def test_a_tls_option_that_cannot_work_is_refused_at_the_start(option):
    with pytest.raises(ConfigError, match="or a TLS option"):
        dialer_for(f"rediss://a?{option}")

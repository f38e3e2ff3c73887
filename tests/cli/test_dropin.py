"""roshi-server and roshi-walker."""

import json

import pytest

from roshi.cli.serving import goflags
from roshi.cli.serving.dropin import SERVER_FLAGS, WALKER_FLAGS, server_arguments, walker_arguments
from tests.harness.original import EXCHANGES, FIXTURES, replay, write
from tests.harness.ports import free_port
from tests.harness.programs import run


def start(lab, clusters, *flags):
    port = free_port()
    flags = ("-redis.instances", clusters, f"--http.address=127.0.0.1:{port}", *flags)
    return lab.http_program(
        *flags, port=port, program="roshi-server", env={"ROSHI_WORKERS": "1"}
    ).wait_until_serving()


def test_the_recorded_exchanges_with_every_flag_given_and_then_a_walk(lab):
    clusters = lab.clusters(1, 1, 1)
    given = [
        f"-{flag.name}={flag.default}"
        for flag in SERVER_FLAGS
        if flag.name not in ("redis.instances", "http.address")
    ]
    server = start(lab, clusters, *given, "-farm.write.quorum", "100%", "-prometheus.namespace=feeds")
    for case in EXCHANGES:
        replay(server, case)
    assert server.metrics()["feeds_insert_call_count"] > 20
    before = clusters.contents()
    assert [instance.client.dbsize() for instance in clusters.instances] == list(map(len, before))
    clusters[0][0].client.flushall()
    run(f"-redis.instances={clusters}", "-once", "-http.address=127.0.0.1:0", program="roshi-walker")
    assert clusters.contents() == before


@pytest.mark.parametrize("hash_name", ["murmur3", "FNV", "fnva"])
def test_keys_lie_where_the_original_puts_them(lab, hash_name):
    recorded, clusters = (
        json.loads((FIXTURES / "placement.json").read_text())[hash_name.lower()],
        lab.clusters(5),
    )
    write(start(lab, clusters, "-redis.hash", hash_name), [(key, 1, "m") for key in recorded])
    found = {
        name[:-1].decode(): n for n, instance in enumerate(clusters.instances) for name in instance.sets()
    }
    assert found == recorded


def test_the_defaults_are_the_originals():
    common = {
        "--sharding=modulo",
        "--hash=murmur3",
        "--max-size=10000",
        "--redis-timeout=3.0",
        "--statsd-prefix=myservice.",
    }
    server = {
        "--no-auth",
        "--host=",
        "--port=6302",
        "--write-quorum=51%",
        "--read-strategy=SendAllReadAll",
        "--repair-rate=1000",
    }
    walker = {"--metrics-address=:6060", "--rate=1000", "--batch-size=100", "--metrics-namespace=roshiwalker"}
    assert common | server <= set(server_arguments(goflags.parse([], SERVER_FLAGS)))
    assert common | walker <= set(walker_arguments(goflags.parse([], WALKER_FLAGS)))


def test_gos_spellings():
    values = goflags.parse(
        ["--once=F", "-scan.log.interval", "1m30.5s", "-select.gap=50ms", "-max.size=0x10"], WALKER_FLAGS
    )
    assert [values[name] for name in ("once", "scan.log.interval", "select.gap", "max.size")] == [
        False,
        90.5,
        0.05,
        16,
    ]
    assert "No effect" in run("-h", program="roshi-walker").stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["-redis.instance=a:1"], "flag provided but not defined: -redis.instance"),
        (["-redis.read.timeout=3"], "invalid value '3' for flag -redis.read.timeout"),
        (["-max.size"], "flag needs an argument"),
        (["stray"], "is not a flag"),
        (["-redis.instances="], "no Redis instances"),
        (["-redis.instances=127.0.0.1:1;127.0.0.1:1"], "appears more than once"),
        (["-redis.hash=md5"], "unknown hash 'md5'"),
        (["-farm.read.strategy=x"], "unknown read strategy"),
        (["-farm.write.quorum=2"], "must come to between 1 and 1"),
        (["-farm.write.quorum=0%"], "must come to between 1 and 1"),
    ],
)
def test_a_mistake_gets_one_line(flags, cause):
    base = (f"-redis.instances=127.0.0.1:{free_port()}", "-http.address=127.0.0.1:0")
    done = run(*base, *flags, program="roshi-server", check=False)
    assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (2, 1, True), done.stderr

import json
import os
import pty
import random
import signal
import subprocess

import pytest

from roshi import Client
from roshi.cli.common.console import console
from roshi.cli.operating.top import _Poll, _show
from roshi.telemetry.load import Load
from tests.harness.ports import free_port
from tests.harness.programs import BIN, environment, run
from tests.harness.shell import cure
from tests.harness.waiting import until

HOT = "star's [red]feed"


def skewed(server, seed, requests=150):
    """Half of all reads are of one key. Each request has a connection of its own, so all workers get some."""
    rng = random.Random(seed)
    for _ in range(requests):
        with Client(server.url) as client:
            client.select([HOT, f"user:{rng.randrange(100_000)}"])


def top(*servers, check=True):
    return run("top", "--json", *(f"--url={server.url}" for server in servers), check=check)


def test_the_proposed_command_evens_the_load_that_redis_sees(lab):
    clusters = lab.clusters(3, 3)
    servers = [lab.server(clusters, workers=2), lab.server(clusters)]
    with Client(servers[0].url) as client:
        client.insert([(HOT, n, f"post:{n}") for n in range(10)])

    def drive(seed):
        """The busiest instance's part of its cluster's reads, as Redis counts them."""
        for instance in clusters.instances:
            instance.client.config_resetstat()
        for number, server in enumerate(servers):
            skewed(server, seed + number)
        reads = [[i.calls("zrevrange") + i.calls("zrange") for i in cluster] for cluster in clusters]
        assert all(sum(counts) >= 600 for counts in reads)
        return max(max(counts) / sum(counts) for counts in reads)

    def report():
        found = json.loads(top(*servers).stdout)
        return found, max(instance["share"] for instance in found["instances"])

    assert drive(0) > 0.62
    until(lambda: servers[0].http.get("/v1/hot").json()["writes"])
    found, busiest = report()
    assert (found["reads"][0]["key"], found["writes"][0]["key"]) == (HOT, HOT)
    assert busiest == pytest.approx(2 / 3, abs=0.05)
    shown = run("top", *(f"--url={server.url}" for server in servers)).stdout
    assert "on 2 servers" in shown
    (command,) = (line for line in shown.splitlines() if line.startswith("  roshi reshard "))
    assert "--pin" in command

    cure(command)
    for server in servers:
        until(lambda server=server: not server.http.get("/v1/load").json()["resharding"])
    assert drive(10) < 0.42
    found, busiest = report()
    assert (busiest < 0.42, found["advice"], found["keys"][0]["pinned"]) == (True, [], True)
    with Client(servers[1].url) as client:
        assert len(client.select(HOT).records[HOT.encode()]) == 10


@pytest.fixture(scope="module")
def server(module_lab):
    return module_lab.server(module_lab.clusters(1), workers=2)


def test_hot_keys_are_ranked_over_all_workers_and_binary_keys_stay_whole(server):
    for _ in range(20):
        with Client(server.url) as client:
            client.insert([(b"\xff", 1, "a"), (b"\xff", 1, "b"), ("warm", 1, "a")])

    def written(query=""):
        return {row["key"]: row["per_s"] for row in server.http.get(f"/v1/hot{query}").json()["writes"]}

    until(lambda: len(written()) == 2)  # a key is hot once the workers that have reported saw enough of it
    rates = written()
    assert [*rates] == ["\\xff", "warm"]
    assert rates["\\xff"] == pytest.approx(2 * rates["warm"], rel=0.01)
    assert [*written("?encoding=base64")] == ["/w==", "d2FybQ=="]
    assert [server.http.get(f"/v1/hot?{query}").json()["code"] for query in ("encoding=hex", "x=1")] == [
        400
    ] * 2
    series = 'roshiserver_http_answer_count{route="/v1/%s",status="%d"}'
    until(
        lambda: (
            [server.metrics().get(series % answer) for answer in (("insert", 200), ("hot", 400))] == [20, 2]
        )
    )
    assert server.metrics()[series % ("insert", 503)] == 0
    until(lambda: any(moment["write_p99_ms"] for moment in server.http.get("/v1/rates").json()))


def test_one_key_a_second_is_singular(capsys):
    load = Load("farm", "--redis a:1", 1, "slicing", False, 1.2, 0.8, [], [])
    _show(_Poll(load, 1, []), console())
    assert capsys.readouterr().out.startswith("1 key read and 1 event written a second, on 1 server")


def test_a_server_that_does_not_answer_is_named(server):
    gone = f"http://127.0.0.1:{free_port()}"
    done = run("top", "--url", server.url, "--url", gone, "--retries", 0, check=False)
    assert (done.returncode, "on 1 server\n" in done.stdout, f"left out: {gone}" in done.stderr) == (
        1,
        True,
        True,
    )


def test_it_refuses_to_add_up_different_farms(server, lab):
    done = top(server, lab.server(lab.clusters(1)), check=False)
    assert (done.returncode, "same farm" in done.stderr) == (2, True)


def test_on_a_terminal_it_redraws_until_it_is_stopped(server):
    ours, theirs = pty.openpty()
    command = [BIN / "roshi", "top", "--url", server.url, "--interval", "0.1"]
    with (
        subprocess.Popen(command, stdout=theirs, env=environment()) as process,
        open(ours, "rb", 0) as screen,
    ):
        os.close(theirs)
        shown = b""
        while shown.count(b"\x1b[2J") < 3:
            shown += screen.read(4096)
        process.send_signal(signal.SIGINT)
        assert (process.wait(20), shown.count(b"cluster 1") >= 2) == (0, True)

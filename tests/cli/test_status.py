import io
import json

import pytest

from roshi.cli.common.console import console
from roshi.cli.operating.status import show
from roshi.farm.reports.status import ClusterStatus, InstanceStatus, Status
from roshi.farm.reports.status.shapes import Advice, ReshardProgress
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.waiting import until


def test_a_server_reports_what_redis_does(lab):
    clusters = lab.clusters(1, 1, 1)
    server = lab.server(clusters, "--read-tokens", "s3cret")
    victim = clusters[0][0]
    victim.kill()
    env = {
        "ROSHI_TOKEN": "s3cret",
        "ROSHI_URL": f"http://127.0.0.1:{free_port()}",
        "ROSHI_REDIS": str(clusters),
    }
    direct = json.loads(run("status", "--json", env=env).stdout)
    assert (direct["ready"], direct["health"], direct["format"]) == (True, "degraded", 3)
    headers = {"authorization": "Bearer s3cret"}
    until(lambda: server.http.get("/v1/status", headers=headers).json()["advice"] == direct["advice"])
    shown = run("status", "--url", server.url, env=env).stdout
    assert shown.startswith(
        "degraded - epoch 1, slicing, no max size, write quorum 2 of 3, format 3\n  100% of"
    )
    assert "Redis keys" in shown and f"  {direct['advice'][0]['command']}\n" in shown
    clusters[1][0].kill()
    assert run("status", "--url", server.url, env=env, check=False).returncode == 1
    metrics = server.http.get("/metrics", headers=headers).text
    assert f'roshiserver_instance_writable{{redis="{victim.address}"}} 0.0' in metrics


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "--redis, or a server with --url"),
        (("--redis", "127.0.0.1:1", "--url", "http://127.0.0.1:1"), "combined"),
    ],
)
def test_it_needs_one_source(options, cause):
    done = run("status", *options, check=False)
    assert (done.returncode, cause in done.stderr) == (2, True)


def test_it_fits_80_columns_during_a_reshard_and_keeps_commands_whole_and_text_inert():
    figures = {"latency_ms": 10.5, "keys": 12_345_678, "memory_bytes": 2**34, "target_share": 1.0}
    instance = InstanceStatus(
        "10.20.30.40:6379", "10.20.30.40:6379", None, 1, 1.0, health="lost state", **figures
    )
    command = "roshi walk " + "x" * 100
    status = Status(
        *(
            True,
            3,
            "slicing",
            100,
            1,
            "copy",
            ["\x1b[2J"],
            None,
            [ClusterStatus(1, 1, [instance], [(0, 1.0)])],
        ),
        advice=[Advice("fault", [instance.name], "\x1b[2J " + "word " * 30, "Do this:", command)],
        progress=ReshardProgress("copying", 1, 4),
    )
    out = console(file=io.StringIO(), width=80)
    show(status, out)
    *lines, last = out.file.getvalue().splitlines()
    assert (max(map(len, lines)) <= 80, last, "\x1b" in "".join(lines)) == (True, f"  {command}", False)
    assert any(instance.name in line and "16,384.0 MiB" in line for line in lines)
    assert "a reshard is under way, at the step copy: copying, 25%" in lines

import json
import subprocess
import sys
from importlib.metadata import version

import pytest
import typer.main

from roshi.cli.main import app
from tests.harness.programs import run


def test_version():
    assert run("--version").stdout == f"roshi {version('roshi-index')}\n"


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_help_loads_no_command(flag):
    heavy = {
        "fastapi",
        "uvicorn",
        "httpx",
        "asyncio",
        "redis",
        "rich",
        "roshi.farm",
        "roshi.cli.serving.serve",
    }
    heavy.add("pydantic")
    script = "import atexit, sys, roshi.cli.main as m; atexit.register(lambda: print(*sys.modules)); m.main()"
    words = set(subprocess.check_output([sys.executable, "-c", script, flag], text=True).split())
    assert {"Commands:", "reshard"} <= words
    assert not heavy & words


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_every_command_loads_and_takes_a_short_help_flag(name, capsys):
    app([name, "-h"], prog_name="roshi", standalone_mode=False)
    assert capsys.readouterr().out.startswith(f"Usage: roshi {name} ")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["serve"], "--redis"),
        (["serve", "--redis", "a:1", "--workers", "many"], "--workers"),
        (["serve", "--redis", "a:1", "--hash", "fnv"], "only with --sharding modulo"),
        (["walk", "--redis", "a:1", "--rate", "-1"], "the rate must be 0 or more"),
        (["import", "/no/such/file", "--redis", "a:1"], "/no/such/file: No such file"),
        (["nothing"], "No such command"),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause):
    done = run(*arguments, check=False)
    assert (done.returncode > 0, done.stdout, done.stderr.count("\n")) == (True, "", 1), done.stderr
    assert cause in done.stderr


def test_comparing_placements():
    rows = json.loads(run("placement", "compare", 4, 7, "--json").stdout)
    moved = {row["method"]: row["moved"] for row in rows if row["nodes"] == 7}
    assert (moved["slicing"], moved["modulo"]) == pytest.approx((3 / 7, 6 / 7))
    assert moved.keys() == {"slicing", "ring", "partitions", "modulo"}


def test_status_warns_and_fails_when_a_quorum_is_lost(lab):
    clusters = lab.clusters(2, 1, 1)
    assert "hold no farm" in run("status", "--redis", clusters, check=False).stderr
    run("import", "-", "--redis", clusters, stdin=b"key,score,member")
    a, _, c, d = clusters.instances
    c.client.config_set("maxmemory-policy", "allkeys-lru")
    a.kill()
    shown = run("status", "--redis", clusters).stdout
    assert f"warning: {a.address}: connection refused" in shown
    assert f"warning: {c.address}: maxmemory-policy is allkeys-lru" in shown
    assert "persistence is off" in shown
    assert "#" * 32 + "=" * 32 + " 2 slices" in shown
    d.client.config_set("maxmemory", 1)
    lost = run("status", "--redis", clusters, check=False)
    assert (lost.returncode, lost.stdout.startswith("NO WRITE QUORUM")) == (1, True)


def test_a_wrong_value_from_the_environment_names_its_variable():
    done = run("serve", "--redis", "a:1", env={"ROSHI_PORT": "tcp://roshi:6302"}, check=False)
    assert "the environment sets ROSHI_PORT" in done.stderr

"""The Compose file, as far as it can be tested without a container engine."""

import re
import shlex
from pathlib import Path

import yaml

from tests.harness.instances import Clusters
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.traffic import Traffic
from tests.harness.waiting import until

ROOT = Path(__file__).parents[1]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_it_fits_the_schema_and_publishes_only_the_server_on_loopback():
    run("--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml", program="check-jsonschema")
    assert {name: s["ports"] for name, s in SERVICES.items() if "ports" in s} == {
        "server": ["127.0.0.1:6302:6302"]
    }


def test_its_commands_run_a_farm_that_heals_and_takes_the_spare(lab):
    instances = {
        name: lab.instance(*service["command"][1:])
        for name, service in SERVICES.items()
        if "image" in service
    }
    ports = {"6302": str(free_port()), "6060": str(free_port())}

    def local(text):
        text = re.sub(r"(\w+):6379", lambda match: instances[match[1]].address, text)
        return re.sub(r"\b(6302|6060)\b", lambda match: ports[match[1]], text).replace("0.0.0.0", "127.0.0.1")

    def start(name, port):
        env = {variable: local(value) for variable, value in SERVICES[name]["environment"].items()}
        program = lab.http_program(*map(local, SERVICES[name]["command"]), port=ports[port], env=env)
        return program.wait_until_serving("/metrics"), env

    start("walker", "6060")
    server, env = start("server", "6302")
    run(*map(local, SERVICES["server"]["healthcheck"]["test"][2:]), program="python")
    (command,) = re.findall(
        r"docker compose exec server roshi (.*)", (ROOT / "docs/resharding.md").read_text()
    )
    with Traffic(server) as traffic:
        run(*shlex.split(local(command)), stdin=b"y\n", env=env)
    instances["b1"].restart(empty=True)
    clusters = Clusters(
        [instances[name] for name in names.split()] for names in ("a1 a2 spare", "b1 b2", "c1 c2")
    )
    until(lambda: clusters.contents() == [traffic.model.sets()] * 3)
    assert instances["spare"].sets()

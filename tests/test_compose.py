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


def test_it_fits_the_schema_and_publishes_only_on_loopback_and_no_redis():
    run("--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml", program="check-jsonschema")
    assert {name: s["ports"] for name, s in SERVICES.items() if "ports" in s} == {
        "server": ["127.0.0.1:6302:6302"],
        "prometheus": ["127.0.0.1:9090:9090"],
        "grafana": ["127.0.0.1:3000:3000"],
    }


def test_the_monitoring_profile_is_wired_to_the_farm():
    mounts = {}
    for service in (SERVICES["prometheus"], SERVICES["grafana"]):
        assert service["profiles"] == ["monitoring"]
        for source, target, *_ in (volume.split(":") for volume in service["volumes"] if volume[0] == "."):
            mounts[target] = yaml.safe_load((ROOT / source).read_text())
    config = mounts["/etc/prometheus/prometheus.yml"]
    assert all(mounts[f"/etc/prometheus/{name}"]["groups"] for name in config["rule_files"])
    targets = [job["static_configs"][0]["targets"][0].split(":") for job in config["scrape_configs"]]
    assert [name for name, port in targets if port in " ".join(SERVICES[name]["command"])] == [
        "server",
        "walker",
    ]
    (source,) = mounts["/etc/grafana/provisioning/datasources/roshi.yml"]["datasources"]
    assert source["url"] == "http://prometheus:9090"
    (provider,) = mounts["/etc/grafana/provisioning/dashboards/roshi.yml"]["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert (str(Path(home).parent), mounts[home]["title"]) == (provider["options"]["path"], "roshi")


def test_its_commands_run_a_farm_that_heals_and_takes_the_spare(lab):
    instances = {
        name: lab.instance(*service["command"][1:])
        for name, service in SERVICES.items()
        if service.get("image", "").startswith("redis:")
    }
    ports = {"6302": str(free_port()), "6060": str(free_port())}

    def local(text):
        text = re.sub(r"(\w+):6379", lambda match: instances[match[1]].address, text)
        return re.sub(r"\b(6302|6060)\b", lambda match: ports[match[1]], text).replace("0.0.0.0", "127.0.0.1")

    def start(name, port):
        env = {variable: local(value) for variable, value in SERVICES[name]["environment"].items()}
        program = lab.http_program(*map(local, SERVICES[name]["command"]), port=ports[port], env=env)
        return program.wait_until_serving("/metrics"), env

    env = {variable: local(value) for variable, value in SERVICES["init"]["environment"].items()}
    assert run(*SERVICES["init"]["command"], env=env).stdout.startswith("founded a farm")
    assert "--init" not in SERVICES["server"]["command"]
    start("walker", "6060")
    server, env = start("server", "6302")
    for host, status in (("server:6302", 200), ("other.example:6302", 403)):
        assert server.http.get("/metrics", headers={"host": host}).status_code == status
    run(*map(local, SERVICES["server"]["healthcheck"]["test"][2:]), program="python")
    (command,) = re.findall(
        r"docker compose exec server roshi (.*)", (ROOT / "docs/resharding.md").read_text()
    )
    with Traffic(server) as traffic:
        run(*shlex.split(local(command)), stdin=b"y\n", env=env)
    assert run(*SERVICES["init"]["command"], env=env).stdout.startswith("nothing was changed")
    instances["b1"].restart(empty=True)
    clusters = Clusters(
        [instances[name] for name in names.split()] for names in ("a1 a2 spare", "b1 b2", "c1 c2")
    )
    until(lambda: clusters.contents() == [traffic.model.sets()] * 3)
    assert instances["spare"].sets()

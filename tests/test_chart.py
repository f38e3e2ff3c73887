"""The Helm chart, as far as it can be tested without a container engine."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import typer.main
import yaml

from roshi.cli.main import app
from tests.harness.instances import Clusters
from tests.harness.kubernetes import api_server, needed
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.traffic import fetch, send
from tests.harness.waiting import until
from tests.test_deploy import promtool

ROOT = Path(__file__).parents[1]
CHART = ROOT / "deploy/chart"
(OWN_REDIS,) = map(
    yaml.safe_load, re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.S)
)
FROM_SECRET = {"image": "roshi", "farm": {"secret": "source"}, "auth": {"none": True}}
SECRETS = {"roshi-tokens": {"tokens": "write t0ken"}, "roshi-redis": {"password": "pass/word@1"}}
OPTIONS = {
    "backup": {"enabled": True, "storageClass": "slow"},
    "replicate": {"enabled": True, "secret": "target"},
    "monitoring": {"serviceMonitor": True, "alerts": True, "token": {"name": "tokens", "key": "read"}},
}
ZONE = "topology.kubernetes.io/zone"
EVENT = (b"k", 1, b"m")


def helm(values, *arguments):
    command = [needed("helm"), *arguments, CHART, "--namespace", "feeds", "--values", "-"]
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True, timeout=60)


def render(values, release="roshi"):
    done = helm(values, "template", release)
    assert done.returncode == 0, done.stderr
    return list(filter(None, yaml.safe_load_all(done.stdout)))


def of_kind(objects, kind):
    return [each for each in objects if each["kind"] == kind]


class Node:
    """Does a kubelet's work with local processes. Ports are on loopback, and volumes are folders."""

    def __init__(self, lab, objects, **secrets):
        self._lab, self._objects, self.instances = lab, objects, {}
        self._secrets = SECRETS | {name: {"farm": str(farm)} for name, farm in secrets.items()}
        for cluster in of_kind(objects, "StatefulSet"):
            name, spec = cluster["metadata"]["name"], cluster["spec"]
            assert spec["serviceName"] in [
                service["metadata"]["name"] for service in of_kind(objects, "Service")
            ]
            (container,) = spec["template"]["spec"]["containers"]
            env = {variable["name"]: self._value(variable) for variable in container["env"]}
            for number in range(spec["replicas"]):
                arguments = self._mounted(container["args"], container, f"{name}-{number}")
                arguments = [
                    re.sub(r"\$\((\w+)\)", lambda found, env=env: env[found[1]], a) for a in arguments
                ]
                instance = lab.instance(*arguments[1:], password=env["REDISCLI_AUTH"])
                assert env["REDISCLI_AUTH"] == arguments[arguments.index("--requirepass") + 1]
                self.instances[f"{name}-{number}.{spec['serviceName']}.feeds.svc:6379"] = instance
                probe = container["readinessProbe"]["exec"]["command"]
                if shutil.which("redis-cli"):
                    probe = [part.replace("6379", str(instance.port)) for part in probe]
                    subprocess.run(probe, check=True, env=os.environ | env)

    def _mounted(self, arguments, container, pod, volumes=()):
        """The arguments, with the paths of mounts changed to folders, which hold the files of Secrets."""
        secrets = {each["name"]: each["secret"]["secretName"] for each in volumes if "secret" in each}
        for mount in container["volumeMounts"]:
            (folder := self._lab.folder / pod / mount["name"]).mkdir(parents=True, exist_ok=True)
            for key, text in self._secrets.get(secrets.get(mount["name"]), {}).items():
                (folder / key).write_text(text)
            if mount["name"] != "tmp":
                arguments = [re.sub(f"^{mount['mountPath']}", str(folder), each) for each in arguments]
        return arguments

    def _value(self, variable):
        match variable:
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                return self._secrets[name][key]
            case {"valueFrom": {"fieldRef": {"fieldPath": path}}}:
                return {f"metadata.labels['{ZONE}']": "east-2" if self.instances else ""}[path]
        return re.sub(r"[\w.-]+:6379", lambda found: self.instances[found[0]].address, variable["value"])

    def start(self, component):
        """A Job's output, or a program whose probes have passed."""
        pods = (each["spec"]["template"]["spec"] for each in self._objects if "template" in each["spec"])
        ((pod, container),) = ((p, c) for p in pods for c in p["containers"] if c["name"] == component)
        env = {"ROSHI_PORT": "tcp://10.0.0.1:6302"} if pod.get("enableServiceLinks", True) else {}
        env |= {variable["name"]: self._value(variable) for variable in container["env"]}
        env = dict(zip(env, self._mounted(env.values(), container, component, pod["volumes"]), strict=True))
        arguments = self._mounted(container["args"], container, component, pod["volumes"])
        if "ports" not in container:
            return run(*arguments, env=env).stdout
        (inside,), port = container["ports"], free_port()
        number = inside["containerPort"]
        local = {"": "127.0.0.1", f"{number}": port, f":{number}": f"127.0.0.1:{port}"}
        program = self._lab.http_program(*(local.get(each, each) for each in arguments), port=port, env=env)
        for probe in (container[kind] for kind in container if kind.endswith("Probe")):
            assert probe["httpGet"]["port"] == inside["name"]
            program.wait_until_serving(probe["httpGet"]["path"])
        return program


@pytest.mark.parametrize("values", [FROM_SECRET, OWN_REDIS | OPTIONS])
def test_it_passes_helms_lint(values):
    done = helm(values, "lint", "--strict")
    assert done.returncode == 0, done.stdout + done.stderr


def with_clusters(*clusters):
    return OWN_REDIS | {
        "auth": {"none": True},
        "redis": {"clusters": [{"instances": 1} | c for c in clusters]},
    }


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "set image"),
        ({"image": "roshi"}, "either farm.secret or redis.clusters"),
        (FROM_SECRET | OWN_REDIS, "either farm.secret or redis.clusters"),
        (FROM_SECRET | {"auth": {}}, "or auth.none=true"),
        (FROM_SECRET | {"auth": {"none": True, "secret": "s"}}, "only one of"),
        (OWN_REDIS | {"monitoring": {"serviceMonitor": True}}, "set monitoring.token"),
        (OWN_REDIS | {"redis": {"clusters": OWN_REDIS["redis"]["clusters"]}}, "set redis.password.secret"),
        (FROM_SECRET | {"replicate": {"enabled": True}}, "set replicate.secret"),
        (with_clusters({"name": "a", "zone": "z"}, {"name": "b", "zone": "z"}), "b needs a name and a zone"),
        (with_clusters({"name": "a", "instances": 0}), "1 or more instances"),
        (with_clusters({}), "needs a name"),
        (with_clusters({"name": "a", "zones": "z"}), "zones"),
        (FROM_SECRET | {"backups": {"enabled": True}}, "backups"),
        (FROM_SECRET | {"server": {"replica": 5}}, "replica"),
        (FROM_SECRET | {"server": {"shutdownDelaySeconds": "30s"}}, "shutdownDelaySeconds"),
        (FROM_SECRET | {"server": {"shutdownDelaySeconds": 30.5}}, "shutdownDelaySeconds"),
        (FROM_SECRET | {"server": {"scheme": "https"}}, "scheme"),
        (FROM_SECRET | {"image": {"repository": "roshi"}}, "image"),
        (FROM_SECRET | {"walker": {"args": ["--rate", 5]}}, "args"),
    ],
)
def test_wrong_values_are_refused_with_their_cause(values, cause):
    assert cause in helm(values, "template").stderr


def test_its_objects_refer_to_each_other():
    objects = render(OWN_REDIS | OPTIONS)
    pods = [each["spec"]["template"] for each in objects if "template" in each["spec"]]

    def selected(labels):
        return [
            pod["spec"]["containers"][0]
            for pod in pods
            if labels.items() <= pod["metadata"]["labels"].items()
        ]

    for service in of_kind(objects, "Service"):
        ports = {container["ports"][0]["name"] for container in selected(service["spec"]["selector"])}
        assert ports == {service["spec"]["ports"][0]["name"]}
    budgets = (
        budget["spec"]["selector"]["matchLabels"] for budget in of_kind(objects, "PodDisruptionBudget")
    )
    assert sorted(len(selected(labels)) for labels in budgets) == [1, 3]
    zones = [
        each["spec"]["template"]["spec"]["nodeSelector"][ZONE] for each in of_kind(objects, "StatefulSet")
    ]
    assert zones == ["east-1", "east-2", "east-3"]
    (rules,) = of_kind(objects, "PrometheusRule")
    assert rules["spec"]["groups"][:-1] == yaml.safe_load((ROOT / "deploy/alerts.yml").read_text())["groups"]


def test_only_auth_none_opens_the_servers():
    given = {"auth": {}, "env": [{"name": "ROSHI_WRITE_TOKENS", "value": "t"}]}
    assert "--no-auth" not in str(render(FROM_SECRET | given) + render(OWN_REDIS))
    assert "--no-auth" in str(render(FROM_SECRET))


def test_an_upgrade_founds_no_farm_unasked():
    assert "kind: Job" not in helm(FROM_SECRET, "template", "roshi", "--is-upgrade").stdout
    asked = FROM_SECRET | {"init": {"onUpgrade": True}}
    assert "kind: Job" in helm(asked, "template", "roshi", "--is-upgrade").stdout


def test_a_redis_pod_is_not_ready_while_dns_may_have_its_old_address():
    pods = [cluster["spec"]["template"]["spec"] for cluster in of_kind(render(OWN_REDIS), "StatefulSet")]
    assert min(pod["containers"][0]["readinessProbe"]["initialDelaySeconds"] for pod in pods) > 30


def test_an_alert_fires_for_each_pod_that_never_ran_whatever_another_namespace_has(tmp_path):
    objects = render(OWN_REDIS | OPTIONS)
    (monitor,), (rules,) = of_kind(objects, "ServiceMonitor"), of_kind(objects, "PrometheusRule")
    sources = ["__meta_kubernetes_namespace", "__meta_kubernetes_service_name"]
    for endpoint in monitor["spec"]["endpoints"]:
        assert endpoint["relabelings"] == [{"sourceLabels": sources, "separator": "/", "targetLabel": "job"}]
    services = {"Servers": "roshi", "Backup": "roshi-backup", "Replication": "roshi-replicate"}
    assert {*services.values()} < {service["metadata"]["name"] for service in of_kind(objects, "Service")}
    series, checks = [], []
    for rule in rules["spec"]["groups"][-1]["rules"]:
        name = services.pop(rule["alert"].removeprefix("Roshi").removesuffix("Gone"))
        job = f"feeds/{name}"
        series.append({"series": f'up{{job="staging/{name}"}}', "values": "1+0x30"})
        series.append({"series": f'up{{job="{job}"}}', "values": "_x10 0+0x9 1+0x10"})
        notes = {key: text.replace("{{ $labels.job }}", job) for key, text in rule["annotations"].items()}
        firing = [{"exp_labels": {"job": job} | rule["labels"], "exp_annotations": notes}]
        for at, alerts in (("9m", firing), ("19m", firing), ("25m", [])):
            checks.append({"alertname": rule["alert"], "eval_time": at, "exp_alerts": alerts})
    assert not services
    test = {"interval": "1m", "input_series": series, "alert_rule_test": checks}
    (tmp_path / "rules.yml").write_text(json.dumps(rules["spec"]))
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": ["rules.yml"], "tests": [test]}))
    promtool("test", "rules", tmp_path / "test.yml")


def test_an_api_server_takes_it_under_the_restricted_standard(lab):
    releases = {"own": render(OWN_REDIS | OPTIONS, "x" * 53), "secret": render(FROM_SECRET)}
    http = api_server(lab)

    def create(namespace, thing):
        version, plural = thing["apiVersion"], re.sub("y$", "ie", thing["kind"].lower()) + "s"
        path = f"/{'api' if version == 'v1' else 'apis'}/{version}/namespaces/{namespace}/{plural}"
        return http.post(path, json=thing, params={"fieldValidation": "Strict"})

    for namespace, objects in releases.items():
        metadata = {"name": namespace, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
        http.post("/api/v1/namespaces", json={"metadata": metadata}).raise_for_status()
        for thing in (each for each in objects if not each["apiVersion"].startswith("monitoring.")):
            answer = create(namespace, thing)
            assert answer.is_success and "warning" not in answer.headers, (answer.text, answer.headers)
            if template := thing["spec"].get("template"):  # the standard is enforced only on pods
                for claim in thing["spec"].get("volumeClaimTemplates", ()):
                    template["spec"]["volumes"] = [
                        claim["metadata"] | {"persistentVolumeClaim": {"claimName": "c"}}
                    ]
                pod = {
                    "apiVersion": "v1",
                    "kind": "Pod",
                    "metadata": thing["metadata"],
                    "spec": template["spec"],
                }
                assert (answer := create(namespace, pod)).is_success, answer.text
                pod["spec"]["securityContext"]["runAsUser"] = 0
                assert "violates PodSecurity" in create(namespace, pod).text


def test_its_commands_run_a_farm_of_its_own_that_heals(lab):
    settings = {"server": {"workers": 1, "shutdownDelaySeconds": 1}}
    node = Node(lab, render(OWN_REDIS | settings))
    assert node.start("init").startswith("founded a farm: 3 clusters, 6 instances")
    server, _ = node.start("server"), node.start("walker")
    assert server.http.get("/v1/status").status_code == 401
    server.http.headers["authorization"] = "Bearer t0ken"
    send(server.http, [(b"key%d" % n, 1, b"m") for n in range(20)])
    found = server.http.get("/v1/status").json()["clusters"]
    assert [(i["name"], i["zone"]) for i in found[1]["instances"]] == [("b-0", "east-2"), ("b-1", "east-2")]
    assert node.start("init").startswith("nothing was changed")
    instances = list(node.instances.values())
    instances[0].client.flushall()
    clusters = Clusters(instances[at : at + 2] for at in (0, 2, 4))
    until(lambda: [len(sets) for sets in clusters.contents()] == [20] * 3)
    assert server.stop() == 0 and "no instance is in" not in server.log


@pytest.mark.parametrize("daemon", ["backup", "replicate"])
def test_its_commands_copy_a_farm_from_a_secret(lab, daemon):
    source, target = lab.clusters(1), lab.clusters(1)
    node = Node(lab, render(FROM_SECRET | OPTIONS | {"server": {"workers": 1}}), source=source, target=target)
    node.start("init")
    send(node.start("server").http, [EVENT])
    if daemon not in typer.main.get_command(app).commands:
        pytest.skip(f"there is no `roshi {daemon}`")
    copy = lab.server(target)
    node.start(daemon)
    if daemon == "backup":
        folder = lab.folder / "backup/backup/roshi"
        until(lambda: run("restore", folder, "--redis", target, check=False).returncode == 0)
    until(lambda: fetch(copy.http, [b"k"]) == [EVENT])

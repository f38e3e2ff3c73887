"""`python -m tests.released COMMIT` records what that commit stores, with each feature that it has."""

import base64
import io
import json
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from tests.harness import original
from tests.harness.lab import Lab
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.waiting import until
from tests.released import snapshots

KEYS = ["ana", "bo", "cy", "dé", "ed+", "hot"]
MEMBERS = {"cleared": 1, "old": 2, "a": 1700000000.1234567, "b": 1700000000.1234567, "deleted": 3}
#: A limit that does not run out while the recording is in use.
A_CENTURY = "36500d"


class Release:
    """The commands of one commit, on a farm of named instances."""

    def __init__(self, lab, source, *settings):
        self.lab, self.env, self.settings = lab, {"PYTHONPATH": str(source)}, settings
        self.instances = dict(zip(("a1", "a2", "a3", "b1"), lab.clusters(4).instances, strict=True))
        self.farm = self.spell("a1,a2;b1")
        port = free_port()
        founding = self.env | {"ROSHI_INIT": "1"}  # a release that founds a farm unasked ignores this
        serve = ("serve", "--redis", self.farm, "--port", port, "--workers", 1, *settings)
        self.server = lab.http_program(*serve, port=port, env=founding).wait_until_serving("/readyz")

    def spell(self, shape):
        clusters = (cluster.split(",") for cluster in shape.split(";"))
        return ";".join(
            ",".join(f"{self.instances[n].address}?name={n}" for n in names) for names in clusters
        )

    def run(self, *arguments):
        return run(*arguments, "--redis", self.farm, env=self.env).stdout

    def record(self):
        return json.loads(self.instances["b1"].client.hget("roshi:topology", "record") or "{}")

    def post(self, endpoint, body):
        return self.server.http.post(f"/v1/{endpoint}", json=body).raise_for_status().json()

    def fill(self):
        self.post("insert", [{"key": k, "score": s, "member": m} for k in KEYS for m, s in MEMBERS.items()])
        self.post("delete", [{"key": key, "score": 3, "member": "deleted"} for key in KEYS])

    def feed(self, **query):
        answer = self.post("feed", {"keys": KEYS, "limit": 100, **query})
        return [[event["key"], event["score"], event["member"]] for event in answer["events"]]

    def state(self):
        return {"instances": snapshots.take(self.instances), "events": self.feed()}

    def stop_a_reshard_at(self, step):
        """It replaces a2 by a3."""
        command = ("reshard", "--redis", self.farm, "--to", self.spell("a1,a3;b1"), *self.settings)
        mover = self.lab.program(*command, "--yes", "--force", "--rate", 1, env=self.env)
        until(lambda: (self.record().get("change") or {}).get("step") == step, 60)
        mover.kill()
        return self.state()

    def position(self):
        with self.server.http.stream("GET", "/v1/watch", params={"prefix": ""}) as answer:
            return next(line for line in answer.iter_lines() if line.startswith("id:"))[3:].strip()


def record(lab, source):
    release = Release(lab, source, "--max-size", 100)
    recorded = {"format": release.record()["format"], "keys": KEYS}
    release.fill()
    release.run("reshard", "--pin", "hot=a1", "--yes")
    if recorded["format"] >= 2:
        release.run("policy", "set", "d", "--max-size", 50, "--max-age", A_CENTURY, "--yes")
        release.post("clear", [{"key": "ana", "score": 1}])
    if recorded["format"] >= 3:
        release.run("journal", "set", "--max-age", A_CENTURY, "--yes")
        recorded["position"] = {"text": release.position(), "at": time.time(), "next": ["cy", 4, "late"]}
        release.post("insert", [{"key": "cy", "score": 4, "member": "late"}])
        release.run("backup", lab.folder / "backup", "--once")
        files = sorted((lab.folder / "backup").iterdir())
        recorded["backup"] = {file.name: base64.b64encode(file.read_bytes()).decode() for file in files}
        target = lab.instance()
        release.run("replicate", "--to", f"{target.address}?name=t1", "--once")
        recorded["replication's target"] = snapshots.take({"t1": target})
    release.run("walk", "--once")

    page = release.post("feed", {"keys": KEYS, "limit": 4})
    queries = [{"before": page["older"]}]
    queries.append({"after": release.post("feed", {"keys": KEYS, "limit": 4, **queries[0]})["newer"]})
    recorded["cursors"] = [{"query": query, "events": release.feed(**query)} for query in queries]
    start = "4744917124794279607AYg=="  # the member "b" at its score
    rows = original.read(release.server, [b"bo"], start=start)
    recorded["original cursor"] = {
        "start": start,
        "events": [[k.decode(), s, m.decode()] for k, s, m in rows],
    }
    recorded["export"] = release.run("export").splitlines()
    recorded["farms"] = {"at rest": release.state()}
    for step in ("copy", "finish"):
        recorded["farms"][f"at {step}"] = release.stop_a_reshard_at(step)

    modulo = Release(lab, source, "--sharding", "modulo", "--max-size", 100)
    modulo.fill()
    recorded["farms"]["from modulo"] = modulo.stop_a_reshard_at("copy")
    return recorded


def main(commit):
    archive = ("git", "-C", snapshots.FOLDER.parents[1], "archive", commit, "roshi")
    packed = subprocess.run(archive, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory(prefix="roshi-released-") as folder, Lab(Path(folder)) as lab:
        with tarfile.open(fileobj=io.BytesIO(packed)) as tar:
            tar.extractall(lab.folder / "source", filter="data")
        recorded = record(lab, lab.folder / "source")
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in recorded.items())
    (snapshots.FOLDER / f"{commit}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])

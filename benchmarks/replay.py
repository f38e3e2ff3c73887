"""A real stream of writes: the history of the files in Redis's repository, where that data set is present."""

import json
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from benchmarks.errors import RunError
from benchmarks.loads import meter, timed
from benchmarks.protocols import Request
from benchmarks.sides import Side
from benchmarks.workload import Contender, Run, Sample, Setting, Workload
from benchmarks.wrk import Wrk, write_requests
from tests.harness import history
from tests.harness.lab import Lab
from tests.harness.model import Model

_MAX_SECONDS = 120


def requests(rows: list[dict]) -> list[Request]:
    """One for each run of inserts, or of deletes, that have the same time: as a rule, a commit."""
    found = []
    for (operation, _), run in groupby(rows, lambda row: (row["op"], row["score"])):
        events = [{field: row[field] for field in ("key", "score", "member")} for row in run]
        found.append(Request("POST", f"/v1/{operation}", json.dumps(events)))
    return found


@dataclass(frozen=True)
class Replay(Workload):
    """Each round writes the history to an empty farm, whose every cluster must then equal the model."""

    connections: int

    def contenders(self, setting: Setting) -> dict[str, Contender]:
        return super().contenders(setting) if history.EVENTS_FILE.exists() else {}

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        rows, model = history.events(), Model()
        rows = rows[: max(1, round(len(rows) * setting.scale))]
        for row in rows:
            model.apply([(row["key"].encode(), row["score"], row["member"].encode())], row["op"] == "delete")
        write_requests(path := lab.folder / "requests", script := requests(rows))
        server = side.serve(farm := self.farm(setting, lab))
        wrk = Wrk(server.url, path, self.connections, 0)
        wrk.run(0)
        meter(farm, server).settle()

        def run() -> Sample:
            farm.reset()
            sample = timed(farm, server, partial(wrk.run_once, _MAX_SECONDS), 0)
            if sample["requests"] != len(script):
                raise RunError(f"{sample['requests']:,} of {len(script):,} requests were answered")
            if farm.clusters.contents() != [model.sets()] * len(farm.clusters):
                raise RunError("after the replay a cluster differs from the model")
            return sample

        return run

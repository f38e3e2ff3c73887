"""The checks pass on a real farm, and fail on one that is wrong."""

import httpx
import pytest

from benchmarks.requests import answers, traffic, wrk
from benchmarks.requests.protocols import V1, Original
from benchmarks.rig.data import Dataset
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import OURS, Side
from benchmarks.workloads import width
from benchmarks.workloads.jobs import Rebuild, Walk
from benchmarks.workloads.loads import Load
from benchmarks.workloads.workload import Setting, new_lab
from tests.harness.instances import default_binary
from tests.harness.programs import BIN

DATA = Dataset(10, 30)


def script(load, protocol):
    return answers.exchanges(traffic.operations(load, DATA), protocol, DATA)


@pytest.fixture(scope="module")
def served():
    with new_lab() as lab:
        farm = Farm(lab, default_binary(), "slicing", lab.folder, compression=False)
        server = Side(OURS, BIN, workers=1).serve(farm, cache_bytes=0)  # the tests write past the journal
        farm.fill(DATA)
        yield farm, server


@pytest.fixture
def farm(served):
    served[0].reset()
    return served[0]


@pytest.fixture
def server(served, farm):
    return served[1]


@pytest.mark.parametrize(
    ("load", "protocol"),
    [(traffic.feeds(10), Original()), (traffic.feeds(10), V1()), (traffic.older_pages(10, 20), V1())],
)
def test_right_answers_pass_and_one_wrong_score_fails(farm, server, load, protocol):
    feeds = script(load, protocol)
    answers.check(server.http, protocol, feeds)
    key, score, member = feeds[0].expected[0]
    for instance in farm.holders(key):
        instance.client.zadd(key + b"+", {member: score + 1})
    with pytest.raises(RunError, match="wrong answer"):
        answers.check(server.http, protocol, feeds)


@pytest.mark.parametrize("load", [traffic.polls(10), traffic.counts, traffic.lookups])
def test_polls_counts_and_lookups_fail_on_other_data(farm, server, load):
    answers.check(server.http, V1(), exchanges := script(load, V1()))
    for key in DATA.key_names():
        newer = {member: 2 * score for _, score, member in DATA.timeline(key)} | {b"one more": 1}
        for instance in farm.holders(key):
            instance.client.zadd(key + b"+", newer)
    with pytest.raises(RunError, match="wrong answer"):
        answers.check(server.http, V1(), exchanges)


def test_a_feed_of_all_keys_is_one_job_for_each_instance(farm, server):
    request = script(traffic.feeds(10), V1())[0].request
    assert width.jobs(farm, server, request) == {"calls": 6, "jobs": 6}


def test_an_insert_must_be_read_back(server):
    insert, read_back = script(traffic.inserts(10), Original())
    with pytest.raises(RunError, match="wrong answer"):
        answers.check(server.http, Original(), [read_back])
    answers.check(server.http, Original(), [insert, read_back])


def test_an_error_is_no_answer():
    transport = httpx.MockTransport(lambda request: httpx.Response(500, json={"inserted": 10}))
    with httpx.Client(transport=transport, base_url="http://127.0.0.1") as http, pytest.raises(RunError):
        answers.check(http, Original(), script(traffic.inserts(10), Original())[:1])


class Idler:
    def found(self, farm):
        pass

    def walker(self, farm, keys):
        return ["true"]


@pytest.mark.parametrize(("job", "complaint"), [(Walk, "read 0 of"), (Rebuild, "differ from what it held")])
def test_a_walker_that_does_nothing_fails(lab, tmp_path, job, complaint):
    run = job("job", "a job", DATA).start(Setting({}, default_binary(), tmp_path, 1), Idler(), lab)
    with pytest.raises(RunError, match=complaint):
        run()


@pytest.mark.parametrize(("min_seconds", "expected"), [(0, [0.3, 0.5]), (3, [3, 3])])
def test_a_slow_load_gets_a_longer_warm_up_and_round(farm, server, monkeypatch, min_seconds, expected):
    asked = []

    def run(_, seconds):
        asked.append(seconds)
        return wrk.Report(1, 1, 1, 1, 0)

    monkeypatch.setattr(wrk.Wrk, "run", run)
    load = Load("feed", "feed", DATA, traffic.feeds(10), 1, min_seconds=min_seconds)
    load.round(farm, server, load.warmed_up(farm, server), 0.5)
    assert asked == expected

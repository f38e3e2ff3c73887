"""The checks pass on a real farm, and fail on one that is wrong."""

import httpx
import pytest

from benchmarks import answers, traffic
from benchmarks.data import Dataset
from benchmarks.errors import RunError
from benchmarks.farm import Farm
from benchmarks.jobs import Rebuild, Walk
from benchmarks.protocols import V1, Original
from benchmarks.workload import Setting
from tests.harness.instances import default_binary

DATA = Dataset(10, 30)


def script(load, protocol):
    return answers.exchanges(traffic.operations(load, DATA), protocol, DATA)


@pytest.fixture
def farm(lab):
    return Farm(lab, default_binary(), "modulo")


@pytest.fixture
def server(lab, farm):
    farm.reset(DATA)
    return lab.server(farm.clusters, "--sharding", "modulo")


@pytest.mark.parametrize("protocol", [Original(), V1()])
def test_right_answers_pass_and_one_wrong_score_fails(farm, server, protocol):
    feeds = script(traffic.feeds(10), protocol)
    answers.check(server.http, protocol, feeds)
    key, score, member = feeds[0].expected[0]
    for instance in farm.holders(key):
        instance.client.zadd(key + b"+", {member: score + 1})
    with pytest.raises(RunError, match="wrong answer"):
        answers.check(server.http, protocol, feeds)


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
    def walker(self, farm, keys):
        return ["true"]


@pytest.mark.parametrize(("job", "complaint"), [(Walk, "read 0 of"), (Rebuild, "differ from its twin")])
def test_a_walker_that_does_nothing_fails(farm, tmp_path, job, complaint):
    with pytest.raises(RunError, match=complaint):
        job("job", "a job", DATA).run(Setting(farm, tmp_path, 1, {}), Idler())

import json

import pytest

from benchmarks.requests import wrk
from benchmarks.rig.errors import RunError

ERRORS = ("connect", "read", "write", "timeout", "status")


def output(requests=992, **errors):
    figures = {"requests": requests, "duration_us": 2_000_000, "p50_us": 1500, "p99_us": 20_000}
    line = json.dumps(figures | {"last_serial": 1011, "errors": dict.fromkeys(ERRORS, 0) | errors})
    return f"Running 2s test @ http://127.0.0.1:6302\nRequests/sec:    496.00\n{line}\n"


def test_a_report_is_read_and_requests_in_flight_count_half():
    assert wrk.parse(output(), connections=16) == wrk.Report(992, 500, 1.5, 20, 1011)


@pytest.mark.parametrize("kind", ERRORS)
def test_one_error_fails_the_run(kind):
    with pytest.raises(RunError, match=f"1 {kind}"):
        wrk.parse(output(**{kind: 1}), connections=16)


@pytest.mark.parametrize("said", ["", "unable to connect to 127.0.0.1:6302\n", output(requests=0)])
def test_no_answers_fail_the_run(said):
    with pytest.raises(RunError):
        wrk.parse(said, connections=16)

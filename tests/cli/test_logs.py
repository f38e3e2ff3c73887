import json
from datetime import datetime

from roshi import Client
from tests.harness.programs import run
from tests.harness.waiting import until


def lines(text):
    found = [json.loads(line) for line in text.splitlines()]
    assert all(
        datetime.fromisoformat(line["time"]).tzinfo and line["pid"] and line["message"] for line in found
    )
    return found


def test_errors_are_structured_too_even_those_in_the_options():
    for arguments in (("walk", "--rate", "x"), ("select", "a", "--url", "100%s\nwrong")):
        done = run(*arguments, env={"ROSHI_LOG_FORMAT": "json"}, check=False)
        assert ([line["level"] for line in lines(done.stderr)], done.returncode) == (["error"], 2)


def test_a_servers_log_is_all_json_and_has_no_member_or_token(lab):
    clusters = lab.clusters(1, 1, 1)
    server = lab.server(
        clusters, "--log-format", "json", "--access-log", "--write-tokens", "s3cret", workers=2
    )
    with Client(server.url, token="s3cret") as client:
        client.insert([("ana", 1, "private")])
    clusters[0][0].kill()
    until(lambda: "is down" in server.log)
    server.stop()
    found = lines(server.log)
    (request,) = (line for line in found if line.get("path") == "/v1/insert")
    assert (request["logger"], request["method"], request["status"]) == ("roshi.access", "POST", 200)
    assert {line["level"] for line in found if "is down" in line["message"]} == {"warning"}
    assert "s3cret" not in server.log and "private" not in server.log

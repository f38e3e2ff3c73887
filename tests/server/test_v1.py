import pytest

from tests.harness.original import b64
from tests.harness.programs import run


@pytest.fixture(scope="module")
def server(module_lab):
    return module_lab.server(module_lab.clusters(1, 2))


def post(server, operation, body, **query):
    return server.http.post(f"/v1/{operation}", json=body, params=query)


def event(key, score, member):
    return {"key": key, "score": score, "member": member}


def test_insert_delete_and_select(server):
    events = [event("Zoë", 3.5, '"\n'), event("Zoë", 2, "b"), event("Zoë", 1, "007")]
    assert post(server, "insert", events).json() == {"inserted": 3}
    assert post(server, "delete", events[1:2]).json() == {"deleted": 1}
    assert post(server, "select", {"keys": ["Zoë", "nobody"]}).json() == {
        "records": {"Zoë": events[::2], "nobody": []}
    }
    paged = post(server, "select", {"keys": ["Zoë"], "offset": 1, "limit": 1})
    assert paged.text == '{"records":{"Zoë":[{"key":"Zoë","score":1,"member":"007"}]}}\n'


def test_binary_values_need_base64(server):
    binary = event(b64("binary"), 1, b64(b"\xff"))
    post(server, "insert", [binary], encoding="base64")
    found = post(server, "select", {"keys": [binary["key"]]}, encoding="base64")
    assert found.json() == {"records": {binary["key"]: [binary]}}
    for operation in ("select", "feed"):
        assert "?encoding=base64" in post(server, operation, {"keys": ["binary"]}).json()["error"]


def test_an_integer_that_would_be_rounded_is_refused(server):
    refused = post(server, "insert", [event("exact", 2**60, "a"), event("exact", 2**60 + 1, "b")])
    assert (refused.status_code, refused.json()["error"][:14]) == (400, "event 1: score")
    assert "microseconds" in refused.json()["error"]
    assert post(server, "insert", [event("exact", 2**70, "a")]).is_success
    assert post(server, "feed", {"keys": ["exact"]}).json()["events"] == [event("exact", 2**70, "a")]


def test_a_feed_is_polled_from_where_it_stopped(server):
    def feed(**query):
        page = server.http.get("/v1/feed", params={"key": ["a", "b"], "limit": 2, **query}).json()
        assert page == post(server, "feed", {"keys": ["a", "b"], "limit": 2, **query}).json()
        return page

    empty = feed()
    assert (empty["events"], empty["older"], feed(after=empty["newer"])) == ([], None, empty)
    events = [event("b", 2, "m"), event("a", 2, "m"), event("b", 2, "l"), event("a", -1, "k")]
    post(server, "insert", events)
    first = feed(after=empty["newer"])
    second = feed(after=first["newer"])
    last = feed(after=second["newer"])
    assert (first["events"], second["events"], last["events"]) == (events[2:], events[:2], [])
    assert last["newer"] == second["newer"]
    assert feed()["older"] == second["older"] == "1.QAAAAAAAAAAAAAABbWE"
    assert feed(before=second["older"]) == first


@pytest.mark.parametrize(
    ("operation", "body", "cause"),
    [
        ("feed", {"keys": ["a"], "befor": "x"}, "unknown field 'befor'"),
        ("feed", {"keys": ["a"], "before": "1.AAAA"}, "before is not a cursor"),
        ("feed", {"keys": ["a"], "after": "1.f_gAAAAAAAAAAAAA"}, "after is not a cursor"),
        (
            "feed",
            {"keys": ["a"], "after": "1.AAAAAAAAAAAAAAAA", "before": "1.AAAAAAAAAAAAAAAA"},
            "cannot be combined",
        ),
        ("feed", {"keys": "a"}, "keys must be a JSON array"),
        ("select", {"keys": ["a", 1]}, "key 1: key must be a string"),
        ("select", {"keys": ["a"], "offset": -1}, "offset must be an integer"),
        ("select", {"keys": ["a"], "offset": 10**40}, "--max-rows"),
        ("select", {"keys": ["a"], "limit": True}, "limit must be an integer"),
        ("insert", [event("a", 1, "m") | {"op": "delete"}], "event 0: unknown field 'op'"),
    ],
)
def test_bad_requests(server, operation, body, cause):
    response = post(server, operation, body)
    assert response.status_code == 400
    assert cause in response.json()["error"]


def test_the_openapi_document_is_true(lab):
    server = lab.server(lab.clusters(1))
    paths = server.http.get("/openapi.json").json()["paths"]
    assert (
        " ".join(sorted(paths))
        == "/ /healthz /metrics /readyz /v1/delete /v1/feed /v1/insert /v1/select /v1/status"
    )
    assert "swagger" in server.http.get("/docs").text
    # A schema cannot say which strings are cursors or base64, so some input that fits it is rightly refused.
    checks = ("--checks", "all", "--exclude-checks", "positive_data_acceptance")
    options = (
        "--seed",
        1,
        "--max-examples",
        25,
        "--generation-database",
        "none",
        "--phases",
        "examples,coverage,fuzzing",
    )
    done = run("run", f"{server.url}/openapi.json", *checks, *options, program="schemathesis", cwd=lab.folder)
    assert "Tested: 12" in done.stdout
    assert "Traceback" not in server.log

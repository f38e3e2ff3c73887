import pytest

from roshi.events import FLOOR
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
        ("insert", [{"key": "a", "score": 1, "membr": "m"}], "event 0: member is missing"),
        ("insert", [event("a", "1", "m")], "event 0: score must be a number"),
        ("insert", [event("a", True, "m")], "event 0: score must be a number"),
        ("insert", [event("a", 1, None)], "event 0: member must be a string"),
        ("insert", [event("a", 1, "é" * 32769)], "event 0: member is longer than the limit of 65536"),
        ("insert", [["a", 1, "m"]], "event 0: must be an object with key, score and member"),
        ("insert", event("a", 1, "m"), "the body must be a JSON array of events"),
        ("select", ["a"], "the body must be a JSON object with keys, since, until, offset, limit"),
        ("select", {}, "keys is missing"),
        ("select", {"kyes": ["a"]}, "unknown field 'kyes'"),
        ("select", {"keys": ["a"] * 10_001}, "10001 keys are more than the limit of 10000 (--max-keys)"),
        ("select", {"keys": ["a"] * 100_000}, "10000 (--max-keys)"),
        ("select", {"keys": ["a", "k" * 4097]}, "key 1: key is longer than the limit of 4096"),
        ("select", {"keys": ["a"], "limit": 1.5}, "limit must be an integer, 0 or more"),
        ("select", {"keys": ["a"], "since": "today"}, "since must be a number"),
        ("feed", {"keys": ["a"], "until": 2**60 + 1}, "until 1152921504606846977 has no exact float64"),
        ("feed", {"keys": ["a"], "limit": 0}, "limit must be 1 or more"),
        ("feed", {"keys": ["a"], "after": 5}, "after is not a cursor"),
        ("count", {"keys": ["a"], "before": None}, "unknown field 'before'"),
        ("count", {"keys": ["a"], "limit": -1}, "limit must be an integer, 0 or more"),
        ("clear", [{"key": "a"}], "item 0: score is missing"),
        ("clear", [event("a", 1, "m")], "item 0: unknown field 'member'"),
        ("insert", [event("a", 1, "m"), event("a", 1, FLOOR.decode())], "event 1: "),
        ("lookup", [{"key": "a"}], "pair 0: member is missing"),
        ("lookup", [{"key": str(n), "member": ""} for n in range(10_001)], "10001 keys are more than"),
    ],
)
def test_bad_requests(server, operation, body, cause):
    response = post(server, operation, body)
    assert response.status_code == 400
    assert cause in response.json()["error"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("limit=1", "key is missing"),
        ("keys=a", "unknown query parameter 'keys'"),
        ("key=a&limit=1&limit=2", "limit is given more than once"),
        ("key=a&limit=ten", "limit must be an integer"),
        ("key=a&key=%ff", "key 1: key is not valid Unicode"),
        ("key=a&encoding=hex", "encoding must be text or base64"),
        ("key=a&encoding=base64", "key 0: key must be a string in padded, standard base64"),
        ("key=a&since=nan", "since must be a number"),
        ("key=a&until=1e999", "until must be finite"),
        ("key=a&before=", "before is not a cursor"),
    ],
)
def test_bad_queries(server, query, cause):
    response = server.http.get(f"/v1/feed?{query}")
    assert response.status_code == 400
    assert cause in response.json()["error"]


def test_scores_come_back_as_they_went(server):
    scores = [1e300, 2.0**70, 2**53, 1700000000.5, 1e-7, 0, -3, -(2.0**60)]
    post(server, "insert", [event("scores", score or -0.0, str(score)) for score in scores])
    found = post(server, "select", {"keys": ["scores"], "limit": 10.0}).json()["records"]["scores"]
    assert [repr(row["score"]) for row in found] == list(map(repr, scores))


def test_since_and_until_bound_a_select_and_end_the_paging_of_a_feed(server):
    events = [event("range", score, f"{score}{end}") for score in range(9, -1, -1) for end in "ba"]
    post(server, "insert", events)
    bounds, inside = {"since": 3, "until": 6.0}, events[8:14]
    assert post(server, "select", {"keys": ["range"], **bounds}).json()["records"]["range"] == inside
    paged = post(server, "select", {"keys": ["range"], "offset": 5, **bounds})
    assert paged.json()["records"]["range"] == inside[5:]
    assert (
        post(server, "select", {"keys": ["range"], "since": 6, "until": 3}).json()["records"]["range"] == []
    )

    def feed(**query):
        query = {"limit": 3, **bounds, **query}
        page = server.http.get("/v1/feed", params={"key": "range", **query}).json()
        assert page == post(server, "feed", {"keys": ["range"], **query}).json()
        return page

    first = feed()
    second = feed(before=first["older"])
    assert (first["events"], second["events"], second["older"]) == (inside[:3], inside[3:], None)
    assert feed(after=second["newer"]) == first
    assert feed(after=first["newer"])["events"] == []
    nothing = feed(since=2.5, until=2.75)
    assert (nothing["events"], nothing["older"]) == ([], None)
    assert feed(after=nothing["newer"]) == second


def test_count(server):
    post(server, "insert", [event(key, score, str(score)) for key in ("c1", "c2") for score in range(20)])
    post(server, "delete", [event("c2", 19, "19")])

    def count(**more):
        return [*post(server, "count", {"keys": ["c1", "c2", "c0", "c1"], **more}).json()["counts"].items()]

    assert count() == count(limit=None, after=None, since=None) == [("c1", 20), ("c2", 19), ("c0", 0)]
    assert count(since=15, until=19.5) == [("c1", 5), ("c2", 4), ("c0", 0)]
    assert count(limit=7) == [("c1", 7), ("c2", 7), ("c0", 0)]
    seen = post(server, "feed", {"keys": ["c1"], "until": 11}).json()["newer"]
    assert count(after=seen) == [("c1", 9), ("c2", 9), ("c0", 0)]  # at one score, c2 is the newer key
    assert post(server, "count", {"keys": [b64("c1")]}, encoding="base64").text == '{"counts":{"YzE=":20}}\n'
    assert post(server, "count", {"keys": []}).json() == {"counts": {}}


def test_lookup(server):
    post(server, "insert", [event("l", 0, "zero"), event("l", 2.5, "half"), event("l", 3, "gone")])
    post(server, "delete", [event("l", 3, "gone")])
    pairs = [{"key": "l", "member": member} for member in ("half", "gone", "zero", "never", "half")]
    assert post(server, "lookup", pairs).text == '{"scores":[2.5,null,0,null,2.5]}\n'
    coded = [{"key": b64("l"), "member": b64("half")}]
    assert post(server, "lookup", coded, encoding="base64").json() == {"scores": [2.5]}
    assert post(server, "lookup", []).json() == {"scores": []}


def test_clear(server):
    def scores(key):
        return [row["score"] for row in post(server, "feed", {"keys": [key]}).json()["events"]]

    post(server, "insert", [event(key, score, str(score)) for key in ("e1", "e2") for score in range(4)])
    assert post(server, "clear", [{"key": "e1", "score": 2}, {"key": "e1", "score": 1}]).json() == {
        "cleared": 2
    }
    assert post(server, "insert", [event("e1", 2, "late"), event("e1", 2.5, "new")]).is_success
    assert (scores("e1"), scores("e2")) == ([3, 2.5], [3, 2, 1, 0])
    assert post(server, "clear", [{"key": b64("e2"), "score": 9}], encoding="base64").json() == {"cleared": 1}
    assert (scores("e2"), post(server, "clear", []).json()) == ([], {"cleared": 0})


def test_an_unavailable_key_never_counts_as_zero_or_looks_absent(lab):
    clusters = lab.clusters(2)
    server, keys = lab.server(clusters), [f"k{n}" for n in range(20)]
    post(server, "insert", [event(key, 1, "m") for key in keys])
    lost = [key for key in keys if clusters[0][0].client.exists(key + "+")]
    clusters[0][0].kill()
    counted = post(server, "count", {"keys": keys}).json()
    assert (counted["counts"], counted["unavailable"]) == ({k: 1 for k in keys if k not in lost}, lost)
    found = post(server, "lookup", [{"key": key, "member": "m"} for key in keys]).json()
    assert (found["scores"], found["unavailable"]) == (
        ["unavailable" if k in lost else 1 for k in keys],
        lost,
    )
    assert post(server, "lookup", [{"key": lost[0], "member": "m"}]).status_code == 503
    assert post(server, "count", {"keys": lost}).status_code == 503
    assert post(server, "clear", [{"key": lost[0], "score": 1}]).json()["kind"] == "quorum"


def test_the_openapi_document_is_true(lab):
    server = lab.server(lab.clusters(1))
    paths = server.http.get("/openapi.json").json()["paths"]
    data = [path for path, methods in paths.items() if "post" in methods]
    assert sorted(data) == [
        "/",
        *(f"/v1/{name}" for name in ["clear", "count", "delete", "feed", "groups", "insert"]),
        *(f"/v1/{name}" for name in ["lookup", "remove", "select", "watch"]),
    ]
    assert {"/healthz", "/metrics", "/readyz", "/v1/status"} <= paths.keys()
    assert "swagger" in server.http.get("/docs").text
    # A schema cannot say which strings are cursors or base64, so some input that fits it is rightly refused.
    checks = (
        "--checks",
        "all",
        "--exclude-checks",
        "positive_data_acceptance",
        "--exclude-path",
        "/v1/watch",
    )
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
    del paths["/v1/watch"]
    assert f"Tested: {sum(map(len, paths.values()))}\n" in done.stdout
    assert "Traceback" not in server.log

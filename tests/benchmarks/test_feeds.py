import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from benchmarks.requests import answers, traffic, wrk
from benchmarks.rig.data import Dataset
from benchmarks.workloads import feeds


@pytest.mark.skipif(not shutil.which("wrk"), reason="wrk is not on PATH")
def test_no_two_feeds_have_the_same_keys_and_one_insert_comes_with_ten(tmp_path, monkeypatch):
    bodies = {"/v1/feed": [], "/v1/insert": []}

    class Recorder(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies[self.path].append(self.rfile.read(int(self.headers["content-length"])))
            self.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")

    monkeypatch.setattr(answers, "check", lambda *_: None)
    monkeypatch.setattr(feeds, "_FEEDS_IN_LIST", 10)
    monkeypatch.setattr(feeds.Feeds, "warm", lambda *given: given[-1])
    load = feeds.Feeds("feed", "feed", data := Dataset(100, 1), width=10, connections=1)
    with HTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            farm = SimpleNamespace(lab=SimpleNamespace(folder=tmp_path))
            stub = SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", http=None)
            load.warmed_up(farm, stub).run(20 + wrk.MIN_RUN_S, lambda: len(bodies["/v1/feed"]) > 50)
        finally:
            server.shutdown()
    asked = {frozenset(json.loads(body)["keys"]) for body in bodies["/v1/feed"][:50]}
    assert len(asked) == 50 and {len(keys) for keys in asked} == {10}
    assert set().union(*asked) <= {key.decode() for key in data.key_names()}
    assert abs(len(bodies["/v1/insert"]) - len(bodies["/v1/feed"]) / 10) <= 1


def test_with_reposts_a_fifth_of_a_feeds_rows_are_repeats():
    data = Dataset(5_000, reposts=True)
    (read, *_) = traffic.operations(traffic.feeds(100), data)
    members = [member for key in read.keys for _, _, member in data.timeline(key)]
    assert len(set(members)) / len(members) == pytest.approx(0.8, abs=0.02)

"""A rolling restart behind the two balancers, configured as the manual shows."""

import contextlib
import re
import shutil
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from roshi import Client
from tests.harness.ports import free_port
from tests.harness.traffic import Traffic, send
from tests.harness.waiting import until

MANUAL = (Path(__file__).parents[1] / "docs/deployment.md").read_text()
(DELAY_S,) = re.findall(r"`--shutdown-delay (\d+)`", MANUAL)
LAST = b"last"


def balancer(lab, name, ports):
    if not (program := shutil.which(name) or shutil.which(name, path="/usr/sbin")):
        pytest.skip(f"needs {name}")
    (text,) = re.findall(rf"```{name}\n(.*?)```", MANUAL, re.DOTALL)
    text = re.sub(r"10\.0\.0\.(\d):6302", lambda found: f"127.0.0.1:{ports[int(found[1]) - 1]}", text)
    text, file = re.sub(r" :?8080\b", f" 127.0.0.1:{(port := free_port())}", text), lab.folder / "conf"
    arguments = ("-db", "-f", file)
    if name == "nginx":
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
        text = f"daemon off; master_process off; pid pid; events {{}} http {{access_log off; {paths} {text}}}"
        arguments = ("-p", lab.folder, "-e", "stderr", "-c", file)
    file.write_text(text)
    return lab.http_program(*arguments, port=port, program=program).wait_until_serving()


@pytest.mark.parametrize("name", ["nginx", "haproxy"])
def test_a_small_post_is_sent_again_if_its_server_dies_before_it_answers(lab, name):
    seen = Counter()

    class DiesOnce(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            seen[body] += 1
            if seen[body] > 1:
                self.do_GET()

    def late(body):
        """As clients do that send the headers and the body in two packets."""
        time.sleep(0.05)
        yield body

    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), DiesOnce)) for _ in range(3)]
        for server in servers:
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            stack.callback(server.shutdown)
        front = balancer(lab, name, [server.server_port for server in servers])
        answer = front.http.post("/v1/insert", content=late(b"[]"), headers={"content-length": "2"})
    assert (answer.status_code, seen[b"[]"]) == (200, 2)


def follow(url, ready, **watched):
    """The events that a watch adds up to, and its other messages, until the event in the key `LAST`."""
    events, signals = {}, []
    with Client(url, retries=0) as client:
        for op, key, score, member, *_ in client.watch(**watched):
            if key == LAST:
                break
            if op == "insert":
                events[key, member] = score
            elif op == "delete":
                events.pop((key, member), None)
            else:
                signals.append(op)
                ready.set()
                if op == "degraded":  # or it would never give up
                    break
    return events, signals


@pytest.mark.parametrize("name", ["nginx", "haproxy"])
def test_a_rolling_restart_fails_no_request_and_loses_no_message(lab, name):
    clusters, ports = lab.clusters(1, 1, 1), [free_port() for _ in range(3)]

    def start(port):
        command = ("serve", "--init", "--redis", clusters, "--port", port, "--workers", 1, "--no-auth")
        command += ("--shutdown-delay", DELAY_S)
        return lab.http_program(*command, port=port).wait_until_serving("/readyz?for=traffic")

    def has_traffic(server):
        return server.metrics()["roshiserver_insert_call_count"] > 0

    servers = list(map(start, ports))
    front, keys = balancer(lab, name, ports), [b"key%d" % n for n in range(20)]
    with ThreadPoolExecutor() as threads:
        watches = []
        try:
            for watched in ({"prefix": ""}, {"keys": [*keys, LAST]}):
                watches.append(threads.submit(follow, front.url, ready := threading.Event(), **watched))
                assert ready.wait(20)
            with Traffic(front, len(keys)) as traffic:
                for server, port in zip(servers, ports, strict=True):
                    assert server.stop() == 0
                    until(lambda fresh=start(port): has_traffic(fresh))  # noqa: B008
            send(front.http, [(LAST, 1, LAST)])
            until(lambda: all(watch.done() for watch in watches))
        finally:
            front.kill()
    expected = {(key, member): score for key, score, member in traffic.model.timeline(keys)}
    for events, signals in (watch.result() for watch in watches):
        assert set(signals) == {"ready"} and len(signals) > 1
        assert events == expected

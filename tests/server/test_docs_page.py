"""`/docs`, behind a proxy that serves it under a path prefix."""

import re
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urljoin

import httpx
import pytest

from tests.harness.browser import chromium
from tests.harness.traffic import send
from tests.harness.waiting import until

BROWSER = {"accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"}


@pytest.fixture(scope="module")
def server(module_lab):
    return module_lab.server(module_lab.clusters(1), "--write-tokens", "t")


@pytest.fixture(scope="module")
def prefixed(server):
    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            inner = server.http.get(
                self.path.removeprefix("/feeds") if "/feeds/" in self.path else "/nowhere"
            )
            self.send_response(inner.status_code)
            self.send_header("content-type", inner.headers["content-type"])
            self.end_headers()
            self.wfile.write(inner.content)

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{proxy.server_port}/feeds/"
        proxy.shutdown()


def test_all_that_the_page_loads_is_under_the_prefix_and_needs_no_token(prefixed):
    with httpx.Client(trust_env=False) as http:
        links = re.findall(r"""(?:href=|src=)["'](.*?)["']""", http.get(prefixed + "docs").text)
        assert len(links) == 4
        for link in links:
            assert (url := urljoin(prefixed + "docs", link)).startswith(prefixed)
            assert http.get(url).is_success
        (base,) = http.get(prefixed + "openapi.json").json()["servers"]
    assert urljoin(prefixed + "openapi.json", base["url"]) == prefixed


def test_the_insert_examples_still_work_after_every_other_example(server):
    paths = server.http.get("/openapi.json").json()["paths"]

    def try_out(method, path, title="Named keys"):
        content = paths[path][method]["requestBody"]["content"]["application/json"]
        example = content["examples"][title]["value"] if "examples" in content else content["example"]
        answer = server.http.request(method, path, json=example, headers={"authorization": "Bearer t"})
        return answer.raise_for_status().json()

    del paths["/v1/watch"]  # which never ends
    for path, methods in reversed(paths.items()):
        for method in (method for method, operation in methods.items() if "requestBody" in operation):
            try_out(method, path)
    assert try_out("post", "/v1/lookup")["scores"] == [1700000000]
    assert [event["member"] for event in try_out("post", "/v1/feed")["events"]] == ["post:1"]
    assert len(try_out("get", "/")["records"]["timeline:ana"]) == 1
    try_out("post", "/v1/insert", "A home feed")
    events = try_out("post", "/v1/feed", "A home feed")["events"]
    assert [event["member"] for event in events] == ["post:3", "post:2"]
    assert try_out("post", "/v1/count", "A home feed")["total"] == 2


@pytest.mark.parametrize(("path", "target"), [("", "ui"), ("docs/", "docs"), ("ui/", "ui")])
def test_a_browser_is_led_to_the_page_without_a_token(server, path, target):
    answer = server.http.get(f"/{path}", headers=BROWSER)
    assert answer.is_redirect
    assert urljoin(f"http://host/feeds/{path}", answer.headers["location"]) == f"http://host/feeds/{target}"


def test_a_select_at_the_bare_address_is_never_answered_with_a_page(server):
    token = {"authorization": "Bearer t"}
    assert "records" in server.http.request("GET", "/", json=["YQ=="], headers=BROWSER | token).json()
    assert server.http.get("/", headers={"accept": "text/html, */*"} | token).status_code == 400


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_with_no_internet_shows_the_routes(prefixed, tmp_path):
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    flags = ("--headless", "--no-sandbox", "--no-proxy-server", offline, f"--user-data-dir={tmp_path}")
    command = ["chromium", *flags, "--virtual-time-budget=5000", "--dump-dom", prefixed + "docs"]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=100).stdout
    assert 'data-path="/v1/feed"' in page


def test_execute_on_a_watch_shows_the_beginning_of_its_stream(lab):
    server = lab.server(lab.clusters(1)).wait_until_serving("/readyz")
    with chromium() as page:
        page.get(f"{server.url}/docs#/v1/watch")
        for button in (".try-out__btn", ".execute"):
            until(lambda button=button: page.texts(button), 30)
            page.execute_script("document.querySelector(arguments[0]).click()", button)
        until(lambda: server.metrics()["roshiserver_watch_open"] == 1, 30)
        send(server.http, [(b"timeline:ana", 1, b"news")])
        until(lambda: "curl command above" in "".join(page.texts(".live-responses-table")), 30)
        (shown,) = page.texts(".live-responses-table")
        assert "event: ready" in shown and '"news"' in shown
        assert " -N " in page.texts(".curl-command")[0]
        until(lambda: server.metrics()["roshiserver_watch_open"] == 0)

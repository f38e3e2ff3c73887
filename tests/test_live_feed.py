"""The example app, in two windows of a real browser."""

import re
import socket
import sys
import threading
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
import uvicorn

from tests.harness.access import SECRET
from tests.harness.browser import chromium
from tests.harness.ports import free_port
from tests.harness.waiting import until

EXAMPLE = Path(__file__).parents[1] / "examples" / "live_feed"
MARKUP = "<img src=x onerror=alert(1)><b>hi</b>"
FAIL_ONE_READ_OF_THE_NEWEST = """
const real = window.fetch;
window.fetch = (url, options) => {
  if (!url.endsWith("/v1/feed") || options.body.includes("until")) return real(url, options);
  window.fetch = real;
  return Promise.reject(new Error("cut off"));
};
"""


@pytest.fixture
def site(lab, monkeypatch):
    """The app with 150 posts and tokens that last 5 s, on a server that `start()` starts again."""
    monkeypatch.syspath_prepend(EXAMPLE)
    demo, listener, port = import_module("demo"), socket.create_server(("127.0.0.1", 0)), free_port()
    flags = demo.access_flags(lab.folder, "app", SECRET, listener.getsockname()[1])
    command = (
        "serve",
        "--init",
        "--redis",
        lab.clusters(1),
        "--port",
        port,
        "--workers",
        1,
        "--access-log",
        *flags,
    )
    site = SimpleNamespace(url=f"http://127.0.0.1:{listener.getsockname()[1]}")
    site.start = lambda: lab.http_program(*command, port=port).wait_until_serving("/readyz")
    site.roshi = site.start()
    app = demo.create_app(site.roshi.url, "app", SECRET, lab.folder / "posts.db", token_lifetime_s=5)
    demo.seed(site.roshi.url, "app", lab.folder / "posts.db", posts=150)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, loop="asyncio"))
    (thread := threading.Thread(target=server.run, args=([listener],))).start()
    yield site
    server.should_exit = True
    thread.join()


class Window:
    def __init__(self, browser, url):
        browser.switch_to.new_window("window")
        self._browser, self._handle = browser, browser.current_window_handle
        browser.get(url)
        until(lambda: self.texts("#state") == ["live"] and self.texts(".text"))

    @property
    def browser(self):
        self._browser.switch_to.window(self._handle)
        return self._browser

    def texts(self, selector):
        return self.browser.texts(selector)

    def click(self, selector):
        """In one script, since the page may draw the element anew."""
        self.browser.execute_script("document.querySelector(arguments[0]).click()", selector)

    def post(self, text):
        self.browser.find_element("name", "text").send_keys(text + "\n")

    def shows(self, selector, *first):
        until(lambda: self.texts(selector)[: len(first) or None] == [*first])


def test_two_windows_see_each_others_changes_also_after_a_restart(site):
    with chromium() as browser:
        ana, bo = Window(browser, f"{site.url}/?as=nobody"), Window(browser, f"{site.url}/?as=bo")
        assert "made up" in ana.texts(".note")[0]
        held = ana.texts(".text")[0]
        for text, badge in (("first", "1 new post"), (MARKUP, "2 new posts")):
            bo.post(text)
            bo.shows(".text", text)
            ana.shows("#badge", badge)
        assert ana.texts(".text")[0] == held
        ana.click("#badge")
        ana.shows(".text", MARKUP, "first", held)
        ana.shows("#badge")
        assert ana.texts(".text *") == []

        ana.click("article:nth-child(2) button")  # a repost, which moves it up and does not repeat it
        ana.shows(".text", "first", MARKUP, held)
        assert "reposted by ana" in ana.texts(".via")[0]
        bo.click("article:nth-child(2) button")  # its author deletes it, and so the repost
        ana.shows(".text", MARKUP, held)

        assert set(ana.texts(".author")) == {"ana", "bo", "cy", "di"}
        ana.click("[data-name=bo] .mutes")
        until(lambda: set(ana.texts(".author")) == {"ana", "cy", "di"})
        ana.click("[data-name=ed] .follows")
        until(lambda: set(ana.texts(".author")) == {"ana", "cy", "di", "ed"})

        while ana.texts("#end") != ["No older posts."]:
            count = len(ana.texts(".text"))
            ana.browser.execute_script("scrollTo(0, 1e9)")
            until(lambda count=count: len(ana.texts(".text")) > count)
        assert len(ana.texts(".text")) > 100

        until(lambda: site.roshi.log.count("/v1/watch 200") >= 6)  # both have outlived their first token
        assert " 401 " not in site.roshi.log
        site.roshi.kill()
        bo.shows("#state", "reconnecting")
        bo.post("after the restart")
        until(lambda: "unavailable" in bo.texts("#error")[0])
        site.start()
        bo.post("")
        bo.shows(".text", "after the restart")
        bo.shows("#state", "live")

        bo.browser.execute_script(FAIL_ONE_READ_OF_THE_NEWEST)
        bo.post("after a failed read")
        bo.shows(".text", "after a failed read")

        bo.browser.emulate(320, 640, "dark")
        bo.post("w" * 280)
        bo.shows(".text", "w" * 280)
        assert bo.browser.execute_script("return document.documentElement.scrollWidth") <= 320
        background = bo.browser.execute_script("return getComputedStyle(document.body).backgroundColor")
        assert max(map(int, re.findall(r"\d+", background))) < 50


def test_the_demo_starts_a_farm_that_its_tokens_open_and_ends_it(lab):
    demo = lab.program(EXAMPLE / "demo.py", "--port", free_port(), program=sys.executable)
    url = until(lambda: re.search(r"Open (\S+)", demo.log), 60)[1]
    with httpx.Client(trust_env=False, headers={"account": "cy", "origin": url}, timeout=30) as http:
        access = http.get(f"{url}/api/token").json()
        page = http.get(f"{access['url']}/v1/feed", params={"token": access["token"]})
        assert (len(page.json()["events"]), page.headers["access-control-allow-origin"]) == (10, url)
        assert http.post(f"{url}/api/posts", json={"text": " \n"}).status_code == 422
        assert demo.stop() == 0
        with pytest.raises(httpx.TransportError):
            http.get(f"{access['url']}/healthz")

"""The example app, in two windows of a real browser."""

import os
import re
import signal
import socket
import sys
import threading
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import httpx
import pytest
import uvicorn
from selenium.webdriver import ActionChains, Keys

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
HOLD_THE_ANSWER_TO_ONE_WRITE = """
const real = window.fetch;
window.fetch = async (url, options) => {
  if (options.method !== "PUT") return real(url, options);
  window.fetch = real;
  const answer = await real(url, options);
  return new Promise((resolve, lose) => Object.assign(window, { deliver: () => resolve(answer), lose }));
};
"""


@pytest.fixture
def site(lab, monkeypatch):
    """The app with 150 posts and tokens that last 5 s, on a server that `start()` starts again."""
    monkeypatch.syspath_prepend(EXAMPLE)
    demo, listener, port = import_module("demo"), socket.create_server(("127.0.0.1", 0)), free_port()
    flags = demo.access_flags(lab.folder, "app", SECRET, listener.getsockname()[1])
    command = ("serve", "--init", "--redis", lab.clusters(1), "--port", port, "--workers", 1)
    command += ("--access-log", *flags)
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
    def __init__(self, browser, url, kind="window"):
        browser.switch_to.new_window(kind)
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

        ana.click("article:nth-child(2) .repost")  # which moves it up and does not repeat it
        ana.shows("#badge", "1 new post")
        ana.click("#badge")
        ana.shows(".text", "first", MARKUP, held)
        assert "reposted by ana" in ana.texts(".via")[0]
        bo.click("article:nth-child(2) .delete")  # its author deletes it, and so the repost
        ana.shows(".text", MARKUP, held)

        assert set(ana.texts(".author")) == {"ana", "bo", "cy", "di", "ed"}
        ana.click("[data-name=ed] .follows")
        until(lambda: set(ana.texts(".author")) == {"ana", "bo", "cy", "di"})

        while ana.texts("#end") != ["No older posts."]:
            count = len(ana.texts(".text"))
            ana.browser.execute_script("scrollTo(0, 1e9)")
            until(lambda count=count: len(ana.texts(".text")) > count)
        assert len(ana.texts(".text")) > 100

        until(lambda: site.roshi.log.count("/v1/watch 200") >= 6)  # both have outlived their first token
        assert " 401 " not in site.roshi.log
        site.roshi.signal_all(signal.SIGSTOP)
        try:
            bo.shows("#state", "reconnecting")
        finally:
            site.roshi.signal_all(signal.SIGCONT)
        bo.shows("#state", "live")
        site.roshi.kill()
        bo.shows("#state", "reconnecting")
        bo.post("after the restart")
        until(lambda: "unavailable" in "".join(bo.texts("#error")))
        site.start()
        bo.post("")
        bo.shows(".text", "after the restart")
        bo.shows("#state", "live")

        bo.browser.execute_script(FAIL_ONE_READ_OF_THE_NEWEST)
        bo.post("after a failed read")
        bo.shows(".text", "after a failed read")

        bo.browser.emulate(320, 640, "dark")
        bo.post("w" * 281)
        bo.shows("#length", "Too long by 1: a post has at most 280 characters.")
        bo.post(Keys.BACKSPACE)
        bo.shows(".text", "w" * 280)
        assert bo.browser.execute_script("return document.documentElement.scrollWidth") <= 320
        background = bo.browser.execute_script("return getComputedStyle(document.body).backgroundColor")
        assert max(map(int, re.findall(r"\d+", background))) < 50


def act(site, account, path, text=None):
    """As another account would, from a window of its own."""
    options = {"headers": {"account": account}, "json": {"text": text}, "trust_env": False}
    httpx.put(f"{site.url}/api/posts/{path}", **options).raise_for_status()


def test_a_like_reaches_another_windows_bell_and_is_marked_read(site):
    act(site, "ana", post := uuid4(), "mine")
    with chromium() as browser:
        ana, second, bo = (Window(browser, f"{site.url}/?as={name}") for name in ("ana", "ana", "bo"))
        assert (ana.texts("#other"), bo.texts(".text")[0]) == (["bo's window"], "mine")
        bo.click(".like")
        ana.shows("#unread", "1")
        ana.click("#bell")
        ana.shows(".unread .what", "bo liked your post")
        for account, verb in (("cy", "repost"), ("cy", "like"), ("di", "like")):
            act(site, account, f"{post}/{verb}")
        ana.shows(".unread .what", "di and 2 others liked your post", "cy reposted your post")
        second.shows("#unread", "2")

        ana.click("#groups button")
        ana.shows(".unread .what", "cy reposted your post")
        second.shows("#unread", "1")
        bo.click(".like")  # takes it back
        ana.shows(".what", "di and cy liked your post")
        second.click("[data-name=di] .mutes")
        ana.shows(".what", "cy liked your post")
        ana.click("#all-read")
        second.shows("#unread")


def test_reposts_keep_the_readers_place_can_be_undone_and_heed_mutes(site):
    with chromium() as browser:
        ana = Window(browser, f"{site.url}/?as=ana")
        at = ana.texts(".author").index("bo", 8)
        text, time = ana.texts(".text")[at], ana.texts("time")[at]
        browser.execute_script("scrollTo(0, 300)")
        ana.click(f"article:nth-child({at + 1}) .repost")
        ana.shows("#badge", "1 new post")
        assert (browser.execute_script("return scrollY"), ana.texts(".text")[at]) == (300, text)

        post = browser.execute_async_script(
            "import('./calls.js').then(({posts}) => arguments[0]([...posts.values()].find(p => p.repost).id))"
        )
        act(site, "cy", f"{post}/repost")
        ana = Window(browser, f"{site.url}/?as=ana")
        assert (ana.texts(".via")[0].strip(), ana.texts("time")[0]) == ("· reposted by cy", time)
        ana.shows(".repost", "Undo repost")
        ana.click(".repost")
        ana.shows(".repost", "Repost")
        ana.click("[data-name=bo] .mutes")
        until(lambda: "bo" not in ana.texts(".author"))


def test_no_double_click_or_retry_does_a_thing_twice_and_no_tab_blocks_another(site):
    with chromium() as browser:
        tabs = [Window(browser, f"{site.url}/?as=ana", "tab") for _ in range(7)]
        ana = tabs[0]
        ana.browser.execute_script(HOLD_THE_ANSWER_TO_ONE_WRITE)
        ana.post("once")
        until(lambda: browser.execute_script("return Boolean(window.lose)"))
        assert not browser.find_element("css selector", "#compose button").is_enabled()
        browser.execute_script("lose(new Error('cut off')); scrollTo(0, 900)")
        ana.shows("#error", "That did not work. cut off")
        assert browser.execute_script("return error.getBoundingClientRect().bottom <= innerHeight")
        assert browser.execute_script("return error.getBoundingClientRect().top > 0")

        browser.execute_script(HOLD_THE_ANSWER_TO_ONE_WRITE)
        ana.post("")
        until(lambda: browser.execute_script("return document.querySelector('#compose button').disabled"))
        ana.post("twice")  # typed, and sent, while the first is on its way
        until(lambda: browser.execute_script("deliver(); return compose.text.value") == "twice")
        ana.post("")
        ana.shows(".text", "twice", "once")
        assert ana.texts(".text").count("once") == 1

        ActionChains(browser).move_to_element(browser.find_element("class name", "delete")).click().perform()
        ana.shows(".text", "once")
        browser.execute_script(
            "document.querySelector('.delete').dispatchEvent(new MouseEvent('click', {detail: 2}))"
        )
        ana.post("last")
        ana.shows(".text", "last", "once")


def test_the_demo_starts_a_farm_that_its_tokens_open_and_ends_it(lab):
    demo = lab.program(EXAMPLE / "demo.py", "--port", free_port(), program=sys.executable)
    url = until(lambda: re.search(r"Open (\S+)", demo.log), 60)[1]
    with httpx.Client(trust_env=False, headers={"account": "cy", "origin": url}, timeout=30) as http:
        access = http.get(f"{url}/api/tokens").json()
        page = http.get(f"{access['url']}/v1/feed", params={"token": access["home"]})
        assert (len(page.json()["events"]), page.headers["access-control-allow-origin"]) == (10, url)
        assert http.put(f"{url}/api/posts/{uuid4()}", json={"text": " \n"}).status_code == 422
        names = {pid: Path(f"/proc/{pid}/comm").read_text() for pid in demo.children()}
        os.kill(next(pid for pid, name in names.items() if re.search("redis|valkey", name)), signal.SIGKILL)
        assert http.put(f"{url}/api/posts/{uuid4()}", json={"text": "with a replica down"}).status_code == 200
        assert demo.stop() == 0
        with pytest.raises(httpx.TransportError):
            http.get(f"{access['url']}/healthz")

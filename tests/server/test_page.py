"""The live page, in headless Chromium."""

import re

import pytest

from roshi import Client
from tests.harness.browser import chromium
from tests.harness.programs import run
from tests.harness.waiting import until
from tests.reshard.test_reshard import command, kill_mover

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"
#: The owner at each hundredth of a map.
_MAP = """
const map = document.querySelectorAll('.map svg')[arguments[0]];
const owner = x => [...map.children].findIndex(path => path.isPointInFill(new DOMPoint(x, 0.5)));
return Array.from({length: 100}, (_, cell) => owner((cell + 0.5) / 100));
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        browser.emulate(1280, 900)
        yield browser


@pytest.fixture
def page(browser):
    yield browser
    browser.get("about:blank")
    complaints = [entry["message"] for entry in browser.get_log("browser") if entry["source"] != "network"]
    assert complaints == []


def shows(page, selector, text):
    until(lambda: any(text in found for found in page.texts(selector)), 30)


def shares(page, number):
    """The percent of a map that each instance covers."""
    cells = page.execute_script(_MAP, number)
    return [cells.count(owner) for owner in range(max(cells) + 1)]


def shows_progress(page, state, step, label):
    """Waits for some of the step to be done."""
    wanted = rf"A reshard is {state}\s+{label}, [1-9][\d.]*%\s+{step}"
    until(lambda: re.match(wanted, " ".join(page.texts("#reshard h2, #reshard [aria-current] b"))), 30)


def opened(lab, page, farm):
    """A server of a farm with some keys, whose page is showing."""
    server = lab.server(farm)
    with Client(server.url) as client:
        client.insert([(f"key:{n}", 1, "a") for n in range(600)])
    page.get(f"{server.url}/ui")
    shows(page, "#health", "ready")
    return server


def test_it_follows_a_killed_instance_a_reshard_and_the_loss_of_the_server(lab, page):
    clusters = lab.clusters(1, 1, 1, options=("--appendonly", "yes"))
    server = opened(lab, page, clusters)
    with Client(server.url) as client:
        for _ in range(20):
            client.select(MARKUP)
    shows(page, "#walk", "never")
    shows(page, "#hot code", MARKUP)
    assert page.texts("#hot img, #hot b, .warning") == page.texts("#hot .write li") == []
    assert sum("requests/s" in card for card in page.texts(".rate")) == 2
    assert all("MiB" in tile for tile in page.texts(".instances li"))
    shows(page, "#journal", "has all changes since")
    with Client(server.url) as client:
        keys = [f"key:{n}" for n in range(10)]
        until(
            lambda: client.feed(keys) and re.match(r"[1-9][\d.]*% cache hits", "".join(page.texts("#cache")))
        )

    victim = clusters[1][0]
    victim.kill()
    shows(page, "#health", "degraded")
    shows(page, "[data-health=down]", victim.address)
    reach_s = server.http.get("/v1/status").json()["journal"]["reach_s"]
    until(lambda: server.http.get("/v1/status").json()["journal"]["reach_s"] > reach_s + 1)
    shows(page, "#at-risk", "100% of the keys lose their write quorum with the next failure")
    shows(page, ".warning", "In place of NEW_HOST, put the host of a new, empty Redis")
    (cure,) = page.texts(".warning code")
    assert f"\n  {cure}\n" in run("status", "--url", server.url).stdout
    page.find_element("css selector", ".warning button").click()
    shows(page, ".warning button", "Copied")
    victim.restart()
    run("walk", "--once", "--redis", clusters)
    shows(page, "#health", "ready")
    shows(page, "#walk", "ago")

    spare = lab.instance("--appendonly", "yes")
    target = ("--to", f"{clusters},{spare.address}?weight=3", "--yes")
    mover = lab.program("reshard", "--redis", clusters, *target, "--rate", 10)
    shows_progress(page, "under way", "copy", "copying keys")
    shows(page, ".instances li", "keys 0% → 75%")
    assert (shares(page, 2), shares(page, 3)) == ([100], [25, 75])
    mover.stop()
    shows(page, ".warning", "a reshard has stopped at the step copy")
    shows_progress(page, "stopped", "copy", "copying keys")
    assert (
        min([*clusters.instances, spare], key=lambda each: each.address).client.ttl("roshi:progress") > 86_400
    )
    run("reshard", "--redis", clusters, *target, "--rate", 0)
    until(lambda: not page.texts("#reshard *"))
    assert not any(each.client.exists("roshi:progress") for each in [*clusters.instances, spare])
    assert (len(page.texts(".map")), shares(page, 2)) == (3, [25, 75])

    loaded = page.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(f"{server.url}/") for url in loaded)
    assert page.texts("#lost") == []
    server.kill()
    shows(page, "#lost", "Lost the server")
    lab.http_program(*server.process.args[1:], port=server.url.rpartition(":")[2])
    until(lambda: not page.texts("#lost"), 60)


def test_it_shows_a_reshard_that_stops_finishes_and_is_aborted(lab, page):
    after = lab.clusters(2, options=("--appendonly", "yes"))
    old = after[0][0].address
    opened(lab, page, old)
    kill_mover(lab, "finish", 2, command(old, after), after.instances)
    shows(page, "#reshard h2", "A reshard is stopped")
    mover = lab.program(*command(old, after, "--rate", 10))
    shows_progress(page, "under way", "finish", "deleting old copies")
    mover.stop()
    kill_mover(lab, "prepare", 2, command(old, None, "--abort"), after.instances)
    mover = lab.program(*command(old, None, "--abort", "--rate", 10))
    shows_progress(page, "being aborted", "prepare", "deleting new copies")
    assert page.texts("#reshard li b") == ["prepare"]
    assert page.texts(".warning") == []
    mover.stop()
    shows(page, "#reshard h2", "An abort is stopped")
    assert page.texts("#reshard li b") == ["prepare"]


def test_keys_stay_at_risk_until_a_dead_instance_is_replaced(lab, page):
    clusters = lab.clusters(1, 1, 1)
    opened(lab, page, clusters)
    before, dead = str(clusters), clusters[0][0]
    dead.kill()
    clusters[0][0] = lab.instance()
    replace = command(before, clusters, "--dead", dead.address)
    kill_mover(lab, "copy", 3, replace, clusters.instances)
    shows(page, "[data-health=dead]", dead.address)
    shows(page, "#at-risk", "100% of the keys")
    run(*replace)
    until(lambda: not page.texts("#at-risk, #reshard *"))


def test_hot_keys_are_whole_and_outlast_an_epoch_and_details_open_by_keyboard(lab, page):
    clusters = lab.clusters(1)
    server, key = opened(lab, page, clusters), f"timeline:{'long:' * 12}4711"
    with Client(server.url) as client:
        for _ in range(20):
            client.select(key)
    shows(page, "#hot code", key)
    run("policy", "set", "other:", "--max-size", 5, "--redis", clusters, "--yes")
    shows(page, "#headline", "epoch 2")
    assert key in page.texts("#hot code")
    code = page.find_element("css selector", "#hot code")
    assert code.get_property("scrollWidth") <= code.get_property("clientWidth")

    assert page.texts(".instances details p") == []
    page.find_element("css selector", ".instances summary").send_keys("\n")
    shows(page, ".instances details p", "answers in")
    with Client(server.url) as client:
        client.insert([("one more", 1, "a")])
    keys = clusters[0][0].client.dbsize()
    shows(page, ".instances details p", f"{keys} Redis keys")  # it stays open as it is redrawn


def test_a_background_tabs_title_follows_the_health(lab, page):
    clusters = lab.clusters(1, 1, 1)
    opened(lab, page, clusters)
    tab = page.execute_cdp_cmd("Target.createTarget", {"url": "about:blank"})
    try:
        until(lambda: page.execute_script("return document.hidden"))
        clusters[0][0].kill()
        until(lambda: page.title == "roshi: degraded", 30)
        assert page.execute_script("return document.hidden")
    finally:
        page.execute_cdp_cmd("Target.closeTarget", tab)


def test_it_asks_for_a_token_and_stays_readable_with_3_clusters_of_16(lab, page):
    processes = lab.clusters(1, 1, 1).instances
    farm = ";".join(
        ",".join(f"redis://{process.address}/{db}?name=timelines-{number}-{db}.eu" for db in range(16))
        for number, process in enumerate(processes)
    )
    (tokens := lab.folder / "tokens").write_text("read s3cret\nread narrow prefix=a:\n")
    server = lab.server(farm, "--token-file", tokens)
    page.get(f"{server.url}/ui/")
    shows(page, "#login", "needs a read token")
    assert page.texts("#farm, #refused") == []
    page.find_element("id", "token").send_keys("wrong\n")
    shows(page, "#refused", "refused")
    page.find_element("id", "token").send_keys("narrow\n")
    shows(page, "#refused", "a token with prefixes")
    page.find_element("id", "token").send_keys("s3cret\n")
    until(lambda: len(page.texts(".instances li")) == 48)
    assert "s3cret" not in page.current_url + page.page_source
    shows(page, ".warning", "appendonly is off")
    backgrounds = set()
    for width, scheme in ((1280, "light"), (390, "dark")):
        page.emulate(width, 900, scheme)
        backgrounds.add(page.find_element("tag name", "body").value_of_css_property("background-color"))
        overflowing = page.execute_script(
            "return [...document.querySelectorAll('html, .card, .instances li')]"
            ".filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.className)"
        )
        assert overflowing == []
    assert len(backgrounds) == 2
    for path in ("/v1/status", "/v1/load", "/v1/rates", "/v1/hot"):
        assert server.http.get(path).status_code == 401

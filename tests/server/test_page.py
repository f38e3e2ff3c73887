"""The live page, in headless Chromium."""

import pytest

from roshi import Client
from tests.harness.browser import chromium
from tests.harness.programs import run
from tests.harness.waiting import until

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


def test_it_follows_a_killed_instance_a_reshard_and_the_loss_of_the_server(lab, page):
    clusters = lab.clusters(1, 1, 1, options=("--appendonly", "yes"))
    server = lab.server(clusters)
    with Client(server.url) as client:
        client.insert([(f"key:{n}", 1, "a") for n in range(200)])
        for _ in range(20):
            client.select(MARKUP)
    page.get(f"{server.url}/ui")
    shows(page, "#health", "ready")
    shows(page, "#walk", "never")
    shows(page, "#hot code", MARKUP)
    assert page.texts("#hot img, #hot b, .warning") == []
    assert all("MiB" in tile for tile in page.texts(".instances li"))

    victim = clusters[1][0]
    victim.kill()
    shows(page, "#health", "degraded")
    shows(page, "[data-health=down]", victim.address)
    shows(page, "#at-risk", "100% of the keys lose their write quorum with the next failure")
    (command,) = page.texts(".warning code")
    assert f"\n  {command}\n" in run("status", "--url", server.url).stdout
    page.find_element("css selector", ".warning button").click()
    shows(page, ".warning button", "Copied")
    victim.restart()
    run("walk", "--once", "--redis", clusters)
    shows(page, "#health", "ready")
    shows(page, "#walk", "ago")

    spare = lab.instance("--appendonly", "yes")
    target = ("--to", f"{clusters},{spare.address}?weight=3", "--yes")
    mover = lab.program("reshard", "--redis", clusters, *target, "--rate", 10)
    shows(page, "#reshard [aria-current]", "copy")
    shows(page, "#progress", "%")
    shows(page, ".instances li", "keys 0% → 75%")
    assert (shares(page, 2), shares(page, 3)) == ([100], [25, 75])
    mover.stop()
    shows(page, ".warning", "a reshard has stopped at the step copy")
    run("reshard", "--redis", clusters, *target, "--rate", 0)
    until(lambda: not page.texts("#reshard *"))
    assert (len(page.texts(".map")), shares(page, 2)) == (3, [25, 75])

    loaded = page.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(f"{server.url}/") for url in loaded)
    assert page.texts("#lost") == []
    server.kill()
    shows(page, "#lost", "Lost the server")
    lab.http_program(*server.process.args[1:], port=server.url.rpartition(":")[2])
    until(lambda: not page.texts("#lost"), 60)


def test_it_asks_for_a_token_and_stays_readable_with_3_clusters_of_16(lab, page):
    processes = lab.clusters(1, 1, 1).instances
    farm = ";".join(
        ",".join(f"redis://{process.address}/{db}?name=timelines-{number}-{db}.eu" for db in range(16))
        for number, process in enumerate(processes)
    )
    server = lab.server(farm, "--read-tokens", "s3cret")
    page.get(f"{server.url}/ui/")
    shows(page, "#login", "needs a read token")
    assert page.texts("#farm, #refused") == []
    page.find_element("id", "token").send_keys("wrong\n")
    shows(page, "#refused", "refused")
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

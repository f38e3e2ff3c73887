"""The example program, and the code in the Python and recipes pages, run as they are written."""

import os
import re
import runpy
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest

from roshi import InputError
from roshi.server.settings import Limits
from roshi.testing import local_farm
from tests.harness.instances import default_binary
from tests.harness.programs import BIN, environment, run

pytestmark = pytest.mark.redis

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples/follower_feed.py"


def blocks(page):
    """Each block's language and code."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


_, FIRST_STEPS, FLASK, FASTAPI, PYTEST, LOCAL_FARM, FARM = (code for _, code in blocks("python.md"))


@pytest.fixture(scope="module")
def roshi_session_farm():
    """The plugin's fixtures take this farm."""
    with local_farm(clusters=3, redis_server=default_binary()) as farm:
        yield farm


def aimed_at(farm, code):
    """With the farm's addresses in place of the page's."""
    return re.sub(
        r'"(http://)?127\.0\.0\.1:[^"]+"', lambda found: repr(farm.url if found[1] else farm.redis), code
    )


def execute(farm, code):
    exec(aimed_at(farm, code), names := {"__name__": "page"})
    return names


def test_the_follower_feed_gives_the_same_pages_each_time(roshi_farm):
    for _ in range(2):
        lines = run(EXAMPLE, roshi_farm.url, program=sys.executable).stdout.split("\n")
        assert [line.strip() for line in lines if line.startswith(" ")] == [
            *("cy: remix", "bo: b-side", "di: on tour"),
            *("cy: new track", "bo: first light"),
            *("bo: b-side", "di: on tour", "bo: first light"),
        ]


def test_the_follower_feed_refuses_a_follow_before_its_feed_has_too_many_keys(roshi_client):
    example, now = runpy.run_path(EXAMPLE), datetime.now(UTC)
    most = example["MAX_FOLLOWS"]
    assert most < Limits.max_keys
    roshi_client.insert(("follows:ana", now, author) for author in range(most - 1))
    for author in ("last", "last", "0"):
        example["follow"](roshi_client, "ana", author, now)
    with pytest.raises(example["TooManyFollowsError"]):
        example["follow"](roshi_client, "ana", "one more", now)
    assert roshi_client.count("follows:ana").counts["follows:ana"] == most


@pytest.mark.parametrize("code", [FIRST_STEPS, LOCAL_FARM, FARM], ids=["first steps", "local farm", "farm"])
def test_the_programs_that_check_themselves(roshi_farm, code):
    assert "assert " in code
    execute(roshi_farm, code)


def test_the_flask_app(roshi_farm):
    page = execute(roshi_farm, FLASK)
    with page["client"]:
        browser, messages = page["app"].test_client(), [f"m{number:02}" for number in range(21)]
        assert {browser.put(f"/inbox/7/{message}").status_code for message in messages} == {204}
        first = browser.get("/inbox/7").json
        assert first["messages"] == messages[:0:-1]
        assert browser.get(f"/inbox/7?before={first['next']}").json == {"messages": ["m00"], "next": None}
        assert browser.get("/inbox/7?before=nonsense").status_code == 400


async def test_the_fastapi_app(roshi_farm):
    app = execute(roshi_farm, FASTAPI)["app"]
    browser = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://app")
    async with app.router.lifespan_context(app), browser:
        for path in ("bo/1", "di/2", "cy/3"):
            assert (await browser.put(f"/posts/{path}")).status_code == 204
        assert (await browser.get("/timeline?author=bo&author=cy")).json() == {"posts": [3, 1], "next": None}


def test_the_pytest_example(tmp_path):
    for code in (FLASK, PYTEST):
        (tmp_path / code.split()[1]).write_text(code)  # its first line names the file
    only = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert "2 passed" in run("-q", "-p", "roshi", program="pytest", cwd=tmp_path, env=only).stdout


@pytest.fixture(scope="module")
def recipes():
    """What the page defines, once it has run. It has a farm of its own, since policies outlast a reset."""
    with local_farm(redis_server=default_binary()) as farm:
        names, env = {}, environment({"FARM": farm.redis, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"})
        for language, code in blocks("recipes.md"):
            if language == "sh":
                subprocess.run(["sh", "-ec", code], env=env, check=True, stdin=subprocess.DEVNULL)
            else:
                exec(aimed_at(farm, code), names)
        with names["client"]:
            yield SimpleNamespace(**names, names=names, farm=farm)


def test_the_recipes_keep_their_limits(recipes, monkeypatch):
    client, now = recipes.client, recipes.now
    client.insert(row for n in range(1001) for row in recipes.note("full", "like", n, "fan", now))
    assert (recipes.badge("full"), len(recipes.members("sent:fan"))) == (1000, 1001)
    recipes.mark_read("full")
    assert recipes.badge("full") == 0
    with pytest.raises(InputError, match="ahead"):
        client.insert(recipes.note("full", "like", "early", "fan", now + timedelta(hours=2)))
    monkeypatch.setitem(recipes.names, "MAX_FOLLOWS", 0)
    with pytest.raises(ValueError, match="at most"):
        recipes.follow("cy", "ed", now)


def test_an_unfollow_empties_the_home_feed_and_a_new_star_shows_once(recipes):
    for author in ("small", "rising"):
        recipes.follow("reader", author, recipes.first)
        recipes.publish(author, "p", author, recipes.second)
    recipes.make_star("rising", recipes.third)
    assert recipes.home("reader") == ["small/p/small", "rising/p/rising"]
    for author in ("small", "rising"):
        recipes.unfollow("reader", author, recipes.now)
    assert recipes.home("reader") == []


def test_a_deleted_account_leaves_no_event_behind_and_takes_few_calls(recipes, monkeypatch):
    client, when, fans = recipes.client, recipes.first, 6_000
    client.insert(row for n in range(fans) for row in recipes.links(f"fan{n}", "leaver", when, star=False))
    recipes.follow("leaver", "other", when)
    recipes.follow("fan0", "other", when)
    for author, by in (("leaver", "leaver"), ("other", "other"), ("other", "leaver"), ("leaver", "other")):
        recipes.publish(author, "p", by, when)
    client.insert(recipes.note("other", "like", "p", "leaver", when))
    client.insert([("chats:leaver", when, "c"), ("chat:c", when, "leaver/m")])
    recipes.make_star("leaver", when)

    calls, ask = [], client._calls.servers.ask
    monkeypatch.setattr(client._calls.servers, "ask", lambda *given: calls.append(1) or ask(*given))
    recipes.delete_account("leaver")
    assert len(calls) < 30
    exported = run("export", "--redis", recipes.farm.redis).stdout.splitlines()
    assert [line for line in exported if "leaver" in line and '"insert"' in line] == []
    assert any('"insert"' in line for line in exported)
    assert recipes.home("fan0") == ["other/p/other"]

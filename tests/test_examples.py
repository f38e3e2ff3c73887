"""The example program, and the code in the Python page, run as they are written."""

import re
import sys
from pathlib import Path

import pytest

from tests.harness.programs import run

ROOT = Path(__file__).parents[1]
BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1, 1, 1)


@pytest.fixture(scope="module")
def server(module_lab, clusters):
    return module_lab.server(clusters)


def test_the_follower_feed_gives_the_same_pages_each_time(server):
    for _ in range(2):
        lines = run(ROOT / "examples/follower_feed.py", server.url, program=sys.executable).stdout.split("\n")
        assert [line.strip() for line in lines if line.startswith(" ")] == [
            *("cy: remix", "bo: b-side", "di: on tour"),
            *("cy: new track", "bo: first light"),
            *("bo: b-side", "di: on tour", "bo: first light"),
        ]


@pytest.mark.parametrize("code", BLOCKS, ids=["client", "async client", "farm"])
def test_the_python_page(server, clusters, code):
    code, places = re.subn(
        r'"(http://)?127\.0\.0\.1:[^"]+"', lambda found: repr(server.url if found[1] else str(clusters)), code
    )
    assert places == 1
    run("-c", code, program=sys.executable)

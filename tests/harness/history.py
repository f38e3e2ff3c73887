"""The git history of Redis, as events, and the files that were live at its end. Tests skip without it."""

import gzip
import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"
EVENTS_FILE = FOLDER / "file-history.jsonl.gz"

needs_history = pytest.mark.skipif(not EVENTS_FILE.exists(), reason="the file-history data set is not here")


def events():
    with gzip.open(EVENTS_FILE, "rt") as lines:
        return list(map(json.loads, lines))


def tree():
    """The (key, member) pairs that are live after all the events, sorted."""
    return sorted(
        tuple(line.split("\t")) for line in (FOLDER / "file-history.tree.tsv").read_text().splitlines()
    )

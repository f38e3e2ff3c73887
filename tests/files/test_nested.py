"""JSON as archives and APIs give it: fields inside fields, and an array inside an object."""

import json
import tracemalloc

import pytest

from roshi.errors import InputError
from roshi.files import ReadOptions, ReadReport
from roshi.files.text import MAX_RECORD_CHARS
from tests.harness.pipes import Pipe
from tests.harness.rows import read_rows

ITEMS = [{"key": "a", "score": 1, "member": "m"}, {"key": "b", "score": 2, "member": "m"}]


def keys(text, step=1 << 16, report=None, **options):
    rows = read_rows(Pipe(text.encode(), step), ReadOptions(**options), report)
    return [row.event.key.decode() for row in rows]


@pytest.mark.parametrize(
    "fields",
    [
        {"Actor": {"user": {"LOGIN": "ada"}}},
        {"actor.user": {"login": "ada"}},
        {"actor": {"user.login": "ada", "user": {"login": "bob"}}},
        {"actor": {"user": {"login": "bob"}}, "Actor.User.Login": "ada"},
    ],
)
def test_a_path_leads_to_an_inner_field_unless_one_has_that_very_name(fields):
    assert keys(json.dumps({"score": 1, "member": "m"} | fields), key_column="actor.user.login") == ["ada"]


def test_a_path_leads_into_an_array():
    line = json.dumps({"score": 1, "member": "m", "by": [{"name": "ada"}, {"name": "bob"}]})
    assert keys(line, key_column="by.1.name") == ["bob"]
    with pytest.raises(InputError, match=r"as in --key-column by\.0\.name"):
        keys(line, key_column="by")


def test_the_other_inner_fields_are_listed():
    line, report = '{"a": {"id": 7, "name": "x"}, "score": 1, "member": "m"}', ReadReport()
    assert (keys(line, report=report, key_column="a.id"), report.ignored_columns) == (["7"], ["a.name"])
    with pytest.raises(InputError, match=r"no column 'a\.login' among .*'a\.name'"):
        keys(line, key_column="a.login")


@pytest.mark.parametrize("step", [1, 7, 1 << 16])
@pytest.mark.parametrize(
    ("text", "path"),
    [
        (
            json.dumps({"_": -12.5e30, "x": [{"items": "]"}, {}], "Items": ITEMS, "z": None}, indent=2),
            "items",
        ),
        (json.dumps({"hits": {"total": 12345, "hits": ITEMS}}), "hits.hits"),
        (json.dumps({"a.b": {"c": ITEMS}}), "a.b.c"),
        ("\n".join(json.dumps({"items": page}) for page in (ITEMS[:1], [], ITEMS[1:])), "items"),
        (json.dumps([{"items": [item]} for item in ITEMS]), "items"),
    ],
)
def test_items_names_the_array_inside_an_object(text, path, step):
    assert keys(text, step, items=path) == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (json.dumps({"items": ITEMS}), {}, "with --items"),
        (json.dumps({"items": ITEMS}, indent=1), {}, "with --items"),
        (json.dumps({"items": ITEMS}), {"format": "json"}, "with --items"),
        (json.dumps({"items": ["x" * MAX_RECORD_CHARS]}), {}, "with --items"),
        ('{"items": []}\n{"error": 429}', {"items": "items"}, "line 2: no field 'items' among 'error'"),
        ('{"items": [], "items": []}', {"items": "items"}, "more than one field"),
        ('{"items": 5}', {"items": "items"}, r"needs '\['"),
        ('{"items": []', {"items": "items"}, "cut short"),
        ('{"x": ' + "[" * 5000, {"items": "items"}, "deeper than the limit"),
    ],
    ids=range(9),
)
def test_a_wrapper_in_doubt_is_named(text, options, message):
    with pytest.raises(InputError, match=message):
        keys(text, **options)


def test_neither_the_items_nor_their_neighbours_are_held_whole():
    items = [ITEMS[0] | {"text": "x" * 5000}] * 1000
    stream = Pipe(json.dumps({"before": items, "items": items}).encode(), 1 << 16)
    tracemalloc.start()
    count = sum(1 for _ in read_rows(stream, ReadOptions(items="items")))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak_bytes < 2**20) == (1000, True)

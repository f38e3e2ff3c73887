"""The OpenAPI description of the data routes, which FastAPI never sees."""

from typing import Any

from roshi.events import DEFAULT_LIMIT
from roshi.server.settings import Limits, ServerSettings

Schema = dict[str, Any]

_MEANINGS = {
    400: "Bad input, or past a limit. Nothing was written.",
    401: "The server has tokens, and this request has no valid one.",
    403: "The token may only read.",
    413: "The body is past its limit. Nothing was written.",
    500: "No write quorum, or no replica of any key.",
    503: "The farm cannot answer, or is overloaded. Trying again is safe.",
}
_STRING: Schema = {"type": "string"}
_BASE64: Schema = {"type": "string", "contentEncoding": "base64"}
_COUNT: Schema = {"type": "integer", "minimum": 0}
_CURSOR: Schema = {"type": "string", "pattern": r"^1\.[A-Za-z0-9_-]+$"}
_OPTIONAL_CURSOR = _CURSOR | {"type": ["string", "null"]}
_EVENT = {"key": "timeline:ana", "score": 1700000000, "member": "post:1"}
_ORIGINAL_EVENT = {"key": "dGltZWxpbmU6YW5h", "score": 1700000000, "member": "cG9zdDox"}
_FLAGS = {
    "degraded": {"const": True, "description": "Too few replicas answered to be sure of every write."},
    "unavailable": {"type": "array", "items": _STRING, "description": "Keys that no replica answered for."},
}


def _object(required: dict[str, Schema], optional: dict[str, Any] | None = None) -> Schema:
    properties = required | (optional or {})
    return {
        "type": "object",
        "properties": properties,
        "required": [*required],
        "additionalProperties": False,
    }


def _array(items: Schema, most: int | None = None) -> Schema:
    return {"type": "array", "items": items} | ({"maxItems": most} if most else {})


def _json(schema: Schema, example: Any) -> Schema:
    return {"application/json": {"schema": schema, "example": example}}


def _query(name: str, schema: Schema, meaning: str, **more: Any) -> Schema:
    return {"name": name, "in": "query", "schema": schema, "description": meaning, **more}


def errors(*codes: int) -> dict[int | str, Any]:
    content = {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}}
    return {str(code): {"description": _MEANINGS[code], "content": content} for code in codes}


def _operation(
    tag: str, summary: str, parameters: list[Schema], body: Schema | None, answer: Schema, *more_errors: int
) -> Schema:
    responses = {"200": {"description": "Done.", "content": answer}} | errors(
        400, 401, 413, 503, *more_errors
    )
    operation = {"tags": [tag], "summary": summary, "parameters": parameters, "responses": responses}
    return operation | ({"requestBody": {"required": True, "content": body}} if body else {})


def _v1_paths(limits: Limits) -> Schema:
    encoding = _query("encoding", {"enum": ["text", "base64"], "default": "text"}, "Of keys and members.")
    event = _object({"key": _STRING, "score": {"type": "number"}, "member": _STRING})
    keys = _array(_STRING, limits.max_keys)
    count = _COUNT | {"maximum": limits.max_rows}
    page_size = count | {"minimum": 1, "default": DEFAULT_LIMIT}
    page = _json(
        _object({"events": _array(event), "older": _OPTIONAL_CURSOR, "newer": _CURSOR}, _FLAGS),
        {"events": [_EVENT], "older": None, "newer": "1.QdlU_EAAAAAAAAAGcG9zdDoxdGltZWxpbmU6YW5hAA"},
    )

    def write(summary: str, done: str) -> Schema:
        body = _json(_array(event, limits.max_events), [_EVENT])
        return {
            "post": _operation(
                "v1", summary, [encoding], body, _json(_object({done: _COUNT}), {done: 1}), 403
            )
        }

    select = _json(
        _object(
            {"keys": keys}, {"offset": count | {"default": 0}, "limit": count | {"default": DEFAULT_LIMIT}}
        ),
        {"keys": [_EVENT["key"]], "limit": 10},
    )
    records = _json(
        _object({"records": {"type": "object", "additionalProperties": _array(event)}}, _FLAGS),
        {"records": {_EVENT["key"]: [_EVENT]}},
    )
    feed = _json(
        _object({"keys": keys}, {"limit": page_size, "before": _OPTIONAL_CURSOR, "after": _OPTIONAL_CURSOR}),
        {"keys": [_EVENT["key"], "timeline:bo"], "limit": 20},
    )
    feed_query = [
        _query(
            "key", keys | {"minItems": 1}, "Repeat it for each key.", required=True, example=[_EVENT["key"]]
        ),
        _query("limit", page_size, "The most events to return."),
        _query("before", _CURSOR, "An `older` cursor: the events just older than it."),
        _query("after", _CURSOR, "A `newer` cursor: the events just newer than it. Not with `before`."),
        encoding,
    ]
    timeline = "One timeline over many keys, newest first"
    return {
        "/v1/insert": write("Insert events", "inserted"),
        "/v1/delete": write("Delete events", "deleted"),
        "/v1/select": {"post": _operation("v1", "Each key's newest events", [encoding], select, records)},
        "/v1/feed": {
            "get": _operation("v1", timeline, feed_query, None, page),
            "post": _operation("v1", timeline, [encoding], feed, page),
        },
    }


def _original_path(limits: Limits) -> Schema:
    nullable = {"type": ["array", "null"]}
    value = _BASE64 | {"type": ["string", "null"]}
    given = _object({"key": value, "score": {"type": "number"}, "member": value}) | {
        "additionalProperties": True
    }
    events = _array(_object({"key": _BASE64, "score": {"type": "number"}, "member": _BASE64}))

    def write(summary: str, done: str) -> Schema:
        body = _json(_array(given, limits.max_events) | nullable, [_ORIGINAL_EVENT])
        answer = _json(_object({done: _COUNT, "duration": _STRING}), {done: 1, "duration": "412.5µs"})
        return _operation("original", summary, [], body, answer, 403, 500)

    def option(name: str, pattern: str, meaning: str) -> Schema:
        return _query(name, {"type": "string", "pattern": f"^({pattern})?$"}, meaning)

    cursor = "The score's bits in decimal, `A`, and the member in URL-safe base64."
    parameters = [
        option("offset", r"\+?[0-9]+", "Events to skip. Not with `start` or `stop`."),
        option("limit", r"\+?[0-9]+", "The most events of each key; 10 by default."),
        option("coalesce", "[01tTfF]|true|True|TRUE|false|False|FALSE", "One list over all keys."),
        option("start", "[0-9]+A[A-Za-z0-9_=-]*", f"Only events older than this. {cursor}"),
        option("stop", "[0-9]+A[A-Za-z0-9_=-]*", f"Only events newer than this. {cursor}"),
    ]
    records = {"oneOf": [{"type": "object", "additionalProperties": events}, events]}
    answer = _json(
        _object({"records": records, "duration": _STRING}, _FLAGS),
        {"records": {_EVENT["key"]: [_ORIGINAL_EVENT]}, "duration": "412.5µs"},
    )
    keys = _json(_array(value, limits.max_keys) | nullable, [_ORIGINAL_EVENT["key"]])
    return {
        "get": _operation(
            "original", "Select (needs a client that sends a body on GET)", parameters, keys, answer, 500
        ),
        "post": write("Insert events", "inserted"),
        "delete": write("Delete events", "deleted"),
    }


def add_data_routes(document: Schema, settings: ServerSettings, open_paths: frozenset[str]) -> None:
    document["paths"] = (
        _v1_paths(settings.limits) | {"/": _original_path(settings.limits)} | document["paths"]
    )
    components = document["components"]
    components["schemas"]["Error"] = _object(
        {"error": _STRING, "code": _COUNT, "description": _STRING},
        {"kind": {"enum": ["quorum", "overloaded", "unavailable"]}},
    )
    if settings.tokens.digests:
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path in document["paths"].keys() - open_paths:
            for operation in document["paths"][path].values():
                operation["security"] = [{"token": []}]

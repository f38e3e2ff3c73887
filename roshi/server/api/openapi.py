"""The OpenAPI description of the data routes, which FastAPI never sees."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from roshi.server.access.grants import Right
from roshi.server.api import shapes
from roshi.server.api.dispatch import ENCODINGS
from roshi.server.api.endpoints import HOME_FEED_EXAMPLES, OPERATIONS, Operation
from roshi.server.api.validation import adapter, array, bind
from roshi.server.settings import Limits, ServerSettings

Schema = dict[str, Any]

_MEANINGS = {
    400: "Bad input, or past a limit. Nothing was written.",
    401: "The server has tokens, and this request has no valid one.",
    403: "The token lacks the right, or does not reach a key. Nothing was written.",
    413: "The body is past its limit. Nothing was written.",
    415: "The body has a Content-Encoding other than gzip.",
    429: "The feed token has as many watches as it may.",
    500: "No write quorum, or no replica of any key.",
    503: "The farm cannot answer, or is overloaded. Trying again is safe.",
}
_BY_PART = "Repeat it for each, as `PART=VALUE`."
_STRING: Schema = {"type": "string"}
_BASE64: Schema = {"type": "string", "contentEncoding": "base64"}
_COUNT: Schema = {"type": "integer", "minimum": 0}
_EVENTS: Schema = {
    "text/event-stream": {
        "schema": _STRING
        | {"description": "Events named insert, delete, clear, ready, heartbeat, degraded and reset."}
    }
}
_ORIGINAL_EVENT = {"key": "dGltZWxpbmU6YW5h", "score": 1700000000, "member": "cG9zdDox"}


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _schema(shape: Any) -> Schema:
    """A type's JSON Schema, with each definition written out where it is used."""
    schema = adapter(shape).json_schema(schema_generator=_Untitled)
    definitions = schema.pop("$defs", {})

    def expand(node: Any) -> Any:
        if type(node) is list:
            return list(map(expand, node))
        if type(node) is not dict:
            return node
        if "$ref" in node:
            return expand(definitions[node["$ref"].rpartition("/")[2]])
        return {name: expand(value) for name, value in node.items()}

    return dict(expand(schema))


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
    codes += (403,) * (401 in codes)  # where a token is needed, not every one will do
    return {str(code): {"description": _MEANINGS[code], "content": content} for code in sorted(codes)}


def _operation(
    name: str, summary: str, parameters: list[Schema], body: Schema | None, answer: Schema, *more_errors: int
) -> Schema:
    tag = "original" if name.startswith("original_") else "v1"
    responses = {"200": {"description": "Done.", "content": answer}} | errors(
        400, 401, 413, 415, 503, *more_errors
    )
    operation = {
        "operationId": name,
        "tags": [tag],
        "summary": summary,
        "parameters": parameters,
        "responses": responses,
    }
    return operation | ({"requestBody": {"required": True, "content": body}} if body else {})


def _v1_path(name: str, operation: Operation, limits: Limits) -> Schema:
    encoding = _query("encoding", {"enum": [*ENCODINGS], "default": "text"}, "Of keys and members.")
    shape = bind(operation.request, limits)
    request = _schema(array(shape, limits.max_events) if operation.noun else shape)
    answer = {"application/json": {"schema": _schema(operation.answer)}} if operation.answer else _EVENTS
    refusals = [] if operation.answer else [429]
    body = _json(request, operation.example)
    if name in HOME_FEED_EXAMPLES:
        examples = {"Named keys": operation.example, "A home feed": HOME_FEED_EXAMPLES[name]}
        named = {title: {"value": value} for title, value in examples.items()}
        body = {"application/json": {"schema": request, "examples": named}}
    path = {"post": _operation(name, operation.summary, [encoding], body, answer, *refusals)}
    if operation.by_query:
        fields, example = dict(request["properties"]), operation.example["keys"]
        keys = fields.pop("keys") | {"minItems": 1}
        query = [_query("key", keys, "Repeat it for each key.", example=example)]
        for field in ("where", "hide"):
            fields[field] = _array(_STRING) | {"description": f"{fields[field]['description']} {_BY_PART}"}
        # A query has no null, which is the last choice of an optional field.
        query += [
            _query(name, field.get("anyOf", [field])[0], field["description"])
            | ({"example": operation.example[name]} if name in operation.example else {})
            | ({"required": True} if name in request.get("required", ()) else {})
            for name, field in fields.items()
        ]
        path["get"] = _operation(
            f"{name}_by_query", operation.summary, [*query, encoding], None, answer, *refusals
        )
    return path


def _original_path(limits: Limits) -> Schema:
    nullable = {"type": ["array", "null"]}
    value = _BASE64 | {"type": ["string", "null"]}
    given = _object({"key": value, "score": {"type": "number"}, "member": value}) | {
        "additionalProperties": True
    }
    events = _array(_object({"key": _BASE64, "score": {"type": "number"}, "member": _BASE64}))

    def write(name: str, done: str, **example: str) -> Schema:
        body = _json(_array(given, limits.max_events) | nullable, [_ORIGINAL_EVENT | example])
        answer = _json(_object({done: _COUNT, "duration": _STRING}), {done: 1, "duration": "412.5µs"})
        return _operation(f"original_{name}", f"{name.title()} events", [], body, answer, 500)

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
        _object({"records": records, "duration": _STRING}, _schema(shapes.Flags)["properties"]),
        {"records": {"timeline:ana": [_ORIGINAL_EVENT]}, "duration": "412.5µs"},
    )
    keys = _json(_array(value, limits.max_keys) | nullable, [_ORIGINAL_EVENT["key"]])
    return {
        "get": _operation(
            "original_select",
            "Select (needs a client that sends a body on GET)",
            parameters,
            keys,
            answer,
            500,
        ),
        "post": write("insert", "inserted"),
        "delete": write("delete", "deleted", member="cG9zdDow"),
    }


def with_data_routes(document: Schema, settings: ServerSettings, open_paths: frozenset[str]) -> Schema:
    paths = {
        f"/v1/{name}": _v1_path(name, operation, settings.limits) for name, operation in OPERATIONS.items()
    }
    document["paths"] = paths | {"/": _original_path(settings.limits)} | document["paths"]
    document["servers"] = [{"url": "."}]  # relative, so that it holds behind a path prefix
    components = document["components"]
    components["schemas"]["Error"] = _schema(shapes.Error)
    if settings.tokens.closed:
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path in document["paths"].keys() - open_paths:
            for operation in document["paths"][path].values():
                operation["security"] = [{"token": []}]
    if settings.tokens.takes_feed_tokens:
        components["securitySchemes"]["feed_token"] = {"type": "apiKey", "in": "query", "name": "token"}
        for name in (
            name for name, operation in OPERATIONS.items() if operation.right in Right.FEED | Right.REMOVE
        ):
            for operation in document["paths"][f"/v1/{name}"].values():
                operation["security"].append({"feed_token": []})
    return document

"""Taking the requests of a `/v1` operation from their bytes to its method."""

from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Any, NamedTuple

from roshi.errors import InputError
from roshi.server.api.bodies import PIECE_BYTES, check_size, parse_array
from roshi.server.api.queries import by_part, number, parameters
from roshi.server.api.rendering import Encoder, base64_events, text_events
from roshi.server.api.routes import HttpRoute, Operation
from roshi.server.api.scope import confine
from roshi.server.api.validation import Validator
from roshi.server.http.messages import Body, Request, Stream
from roshi.server.settings import Limits
from roshi.support.text import GO_BOOLEANS

#: For the fields that are no strings, what a query's text means. The validator refuses what is left as text.
_FROM_TEXT: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("limit", "since", "until", "max_per_key", "sample"), number),
    **dict.fromkeys(("where", "hide"), by_part),
    **dict.fromkeys(("distinct", "cursors", "partial"), lambda text: GO_BOOLEANS.get(text, text)),
}


class Encoding(NamedTuple):
    """How keys and members are written. `name` gives a key in the form that `to_json` takes."""

    base64: bool
    name: Callable[[bytes], Any]
    events: Encoder


ENCODINGS = {
    "text": Encoding(False, bytes.decode, text_events),
    "base64": Encoding(True, bytes, base64_events),
}

#: Takes a request's checked fields, which lie within its token's grant, and the request.
Method = Callable[[Any, Encoding, Request], Awaitable[Body | Stream]]


class Dispatcher:
    """The routes of one operation. Each checks a request, holds it to its grant, and calls the method."""

    def __init__(self, operation: Operation, method: Method, limits: Limits) -> None:
        self._method, self._limits, self._noun = method, limits, operation.noun or ""
        self._validators = [
            Validator(operation.request, limits, base64=base64, noun=operation.noun)
            for base64 in (False, True)
        ]
        self.routes = {b"POST": HttpRoute(operation.right, self._by_body)}
        if operation.by_query:
            fields = self._validators[0].fields
            self._parameters = [*("key" if field == "keys" else field for field in fields), "encoding"]
            self.routes[b"GET"] = HttpRoute(operation.right, self._by_query)

    async def _by_body(self, request: Request) -> Body | Stream:
        encoding, body = _encoding_of(request.query), bytes(request.body)
        parse = self._validators[encoding.base64].json
        if self._noun:
            fields = await parse_array(body, parse, self._noun, self._limits, "max_events")
        else:
            if len(body) > PIECE_BYTES:
                await check_size(body, self._limits)
            fields = parse(body)
        if request.grant:
            fields = confine(fields, request.grant, self._limits)
        return await self._method(fields, encoding, request)

    def _by_query(self, request: Request) -> Awaitable[Body | Stream]:
        fields = parameters(request.query, self._parameters)
        encoding = _encoding(fields)
        if "key" in fields:
            fields["keys"] = fields.pop("key")
        for name in _FROM_TEXT.keys() & fields.keys():
            fields[name] = _FROM_TEXT[name](fields[name])
        fields = self._validators[encoding.base64].python(fields)
        if request.grant:
            fields = confine(fields, request.grant, self._limits)
        return self._method(fields, encoding, request)


def _encoding(given: dict[str, Any]) -> Encoding:
    if (encoding := ENCODINGS.get(given.pop("encoding", "text"))) is None:
        raise InputError("encoding must be text or base64")
    return encoding


@lru_cache(8)
def _encoding_of(query: bytes) -> Encoding:
    return _encoding(parameters(query, ["encoding"]))

"""Taking the requests of a `/v1` operation from their bytes to its method."""

from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Any, NamedTuple

from roshi.errors import InputError
from roshi.server.api import shapes
from roshi.server.api.bodies import PIECE_BYTES, ArrayBody, check_size
from roshi.server.api.decoding import EventDecoder
from roshi.server.api.endpoints import Endpoint, Operation
from roshi.server.api.queries import by_part, number, parameters
from roshi.server.api.rendering import Encoder, base64_events, text_events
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


class _Decoder:
    """Decodes and checks the requests of one operation, in one encoding."""

    def __init__(self, operation: Operation, limits: Limits, base64: bool) -> None:
        self.validator = Validator(operation.request, limits, base64=base64, noun=operation.noun)
        self._limits = limits
        self._array: ArrayBody[Any] | None = None
        if operation.noun:
            is_events = operation.request is shapes.Event
            parse = EventDecoder(limits, base64=base64).decode if is_events else self.validator.json
            self._array = ArrayBody(parse, operation.noun, limits, "max_events")

    def at_once(self, body: bytes) -> Any:
        """Return a body's fields, or None if it is so long that it must be decoded `in_turns`."""
        if self._array:
            return self._array.at_once(body)
        return self.validator.json(body) if len(body) <= PIECE_BYTES else None

    async def in_turns(self, body: bytes) -> Any:
        if self._array:
            return await self._array.in_pieces(body)
        await check_size(body, self._limits)
        return self.validator.json(body)


class Dispatcher:
    """The endpoints of one operation. Each checks a request, holds it to its grant, and calls the method."""

    def __init__(self, operation: Operation, method: Method, limits: Limits) -> None:
        self._method, self._limits = method, limits
        self._decoders = {base64: _Decoder(operation, limits, base64) for base64 in (False, True)}
        self.endpoints = {b"POST": Endpoint(operation.right, self._by_body)}
        if operation.by_query:
            fields = self._decoders[False].validator.fields
            self._parameters = [*("key" if field == "keys" else field for field in fields), "encoding"]
            self.endpoints[b"GET"] = Endpoint(operation.right, self._by_query)

    def _by_body(self, request: Request) -> Awaitable[Body | Stream]:
        encoding = _encoding_of(request.query)
        if (fields := self._decoders[encoding.base64].at_once(bytes(request.body))) is None:
            return self._by_long_body(encoding, request)
        return self._call(fields, encoding, request)

    async def _by_long_body(self, encoding: Encoding, request: Request) -> Body | Stream:
        fields = await self._decoders[encoding.base64].in_turns(bytes(request.body))
        return await self._call(fields, encoding, request)

    def _by_query(self, request: Request) -> Awaitable[Body | Stream]:
        fields = parameters(request.query, self._parameters)
        encoding = _encoding(fields)
        if "key" in fields:
            fields["keys"] = fields.pop("key")
        for name in _FROM_TEXT.keys() & fields.keys():
            fields[name] = _FROM_TEXT[name](fields[name])
        return self._call(self._decoders[encoding.base64].validator.python(fields), encoding, request)

    def _call(self, fields: Any, encoding: Encoding, request: Request) -> Awaitable[Body | Stream]:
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

"""CORS: letting the pages of some origins read our answers. A server with no origin has none of this."""

from roshi.server.http.messages import Request, Response

_VARY = b"vary: origin\r\n"
_ALLOW = b"access-control-allow-origin: %b\r\naccess-control-expose-headers: retry-after, x-request-id\r\n"
_PREFLIGHT = (
    b"access-control-allow-methods: GET, POST, DELETE\r\n"
    b"access-control-allow-headers: authorization, content-encoding, content-type, last-event-id, "
    b"traceparent, tracestate, x-request-id\r\n"
    b"access-control-max-age: 7200\r\n"
)


class Cors:
    """The origins that are allowed."""

    def __init__(self, origins: tuple[str, ...]) -> None:
        self._headers = {origin: _ALLOW % origin + _VARY for origin in map(str.encode, origins)}
        self._to_others = self._headers.get(b"*", _VARY)

    def preflight(self, request: Request) -> Response | None:
        """The answer, if the request is a preflight. That bears no token."""
        if request.method != b"OPTIONS" or b"access-control-request-method" not in request.headers:
            return None
        return Response(200, _PREFLIGHT, [b""])

    def with_headers(self, request: Request, response: Response) -> Response:
        return response.with_headers(self._headers_for(request))

    def _headers_for(self, request: Request) -> bytes:
        return self._headers.get(request.headers.get(b"origin", b""), self._to_others)

"""From the bytes of a connection to whole requests. httptools parses, and this holds it to the limits."""

from collections.abc import Callable, Mapping

import httptools

from roshi.errors import InputError
from roshi.server.http.messages import Handler, Request

#: For a request's headers, without its URL.
MAX_HEADER_BYTES = 128 * 2**10
#: Two of these headers make a request ambiguous. They are joined, so that the checks see both.
_SINGLE_HEADERS = (b"host", b"transfer-encoding")
#: A client mostly sends the same few blocks of headers again and again, and to parse one takes a tenth of a
#: small request's time. So a worker remembers so many, of up to this size.
MAX_BLOCKS_REMEMBERED, MAX_REMEMBERED_BLOCK_BYTES = 512, 1024
_END_OF_HEADERS = b"\r\n\r\n"
#: With one of these, more than a block's own bytes decides how the request is read.
_UNUSUAL_HEADERS = frozenset({b"transfer-encoding", b"expect", b"upgrade"})

#: What a request's line and headers say, by their bytes: its body's length, and the arguments of `Request`.
_blocks: dict[bytes, tuple[int, bytes, bytes, bytes, Mapping[bytes, bytes], str]] = {}


class Parser:
    """Gives each request to the `handler` as it arrives, and to `ready` once it can be answered.

    That is when it is whole, or as soon as the handler has refused it. `arriving` is the request whose
    headers have come and whose body has not.
    """

    __slots__ = (
        "_block", "_client", "_handler", "_header_bytes", "_headers", "_is_between_requests",
        "_max_url_bytes", "_parser", "_ready", "arriving", "url",
    )  # fmt: skip

    def __init__(
        self, client: str, handler: Handler, ready: Callable[[Request], None], max_url_bytes: int
    ) -> None:
        self._client, self._handler, self._ready, self._max_url_bytes = client, handler, ready, max_url_bytes
        self._parser = httptools.HttpRequestParser(self)
        self._headers: dict[bytes, bytes] = {}
        self._header_bytes = 0
        self._is_between_requests = True
        #: The block of the request that httptools is about to parse, if it came in one piece.
        self._block = b""
        self.arriving: Request | None = None
        #: It is empty unless a request's headers are arriving.
        self.url = b""

    def feed(self, data: bytes) -> bool:
        """Parse some bytes, and say whether more requests may follow. Raises InputError if they are bad."""
        if (
            self._is_between_requests
            and (end := data.find(_END_OF_HEADERS, 0, MAX_REMEMBERED_BLOCK_BYTES)) > 0
        ):
            block, body = data[:end], data[end + len(_END_OF_HEADERS) :]
            if (known := _blocks.get(block)) and known[0] == len(body):
                _, method, path, query, headers, version = known
                request = Request(self._client, method, path, query, headers, True, version)
                self._handler.admit(request)
                if not request.refusal:
                    self._handler.take(request, body)
                self._ready(request)
                return True
            self._block = block
        try:
            return self._parse(data)
        finally:
            self._block = b""

    def _parse(self, data: bytes) -> bool:
        self._header_bytes += len(data)  # until the parser has found the headers' end, or a piece of body
        while data:
            try:
                self._parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                if self._headers.pop(b"upgrade", None) is None:  # CONNECT, which is answered as not found
                    return False
                data = self._start_over() + data[upgrade.args[0] :]
            except httptools.HttpParserError as error:
                raised = error.__context__  # by one of the callbacks below
                if isinstance(raised, InputError):
                    raise raised from None
                self._check_header_bytes()
                raise InputError("the request is not valid HTTP") from None
        if self._header_bytes:
            self._check_header_bytes()
        return True

    def abandon(self) -> None:
        """The rest of the request that is arriving will not come."""
        request, self.arriving = self.arriving, None
        if request and not request.refusal:
            self._handler.release(request)

    def close(self) -> None:
        """Let go of httptools' parser, which refers back to us and takes a kilobyte."""
        self.abandon()
        del self._parser

    # Called by httptools.

    def on_message_begin(self) -> None:
        self._is_between_requests = False

    def on_url(self, url: bytes) -> None:
        self.url += url
        if len(self.url) > self._max_url_bytes:
            raise InputError(f"the URL is longer than the limit of {self._max_url_bytes} bytes: use POST")

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.arriving is None:  # and so not a trailer
            name = name.lower()
            if name in self._headers and name in _SINGLE_HEADERS:
                value = self._headers[name] + b", " + value
            self._headers[name] = value

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        block, self._block = self._block, b""
        if b"upgrade" in headers and parser.should_upgrade():
            return
        if self._header_bytes > MAX_HEADER_BYTES:  # the count may include a body that came in the same read
            self._header_bytes = len(self.url) + sum(map(len, [*headers, *headers.values()]))
            self._check_header_bytes()
        version, host = parser.get_http_version(), headers.get(b"host")
        if host is None and version == "1.1":
            raise InputError("the request has no Host header")
        if host and host.find(b", ") >= 0:
            raise InputError("the request has more than one Host")
        if b"transfer-encoding" in headers and headers[b"transfer-encoding"].strip().lower() != b"chunked":
            raise InputError("Transfer-Encoding must be chunked: for gzip, send Content-Encoding")
        # httptools' own parser of URLs stops at 65,535 bytes, and the cursor of a long member is longer.
        path, _, query = self.url.partition(b"#")[0].partition(b"?")
        if path[:1] != b"/":
            path = httptools.parse_url(path).path or b"/"
        method, keep_alive = parser.get_method(), parser.should_keep_alive()
        self.arriving = request = Request(self._client, method, path, query, headers, keep_alive, version)
        self.url, self._headers, self._header_bytes = b"", {}, 0
        is_usual = keep_alive and method != b"CONNECT" and _UNUSUAL_HEADERS.isdisjoint(headers)
        if is_usual and block.startswith(method):
            _remember(block, request)
        if b"expect" in headers and version == "1.1":
            request.awaits_continue = headers[b"expect"].strip().lower() == b"100-continue"
        self._handler.admit(request)
        if request.refusal:
            if request.awaits_continue:  # its body may come or not
                request.keep_alive = False
            self._ready(request)

    def on_body(self, chunk: bytes) -> None:
        self._header_bytes = 0
        if (request := self.arriving) and not request.refusal:
            self._handler.take(request, chunk)
            if request.refusal:
                self._ready(request)

    def on_message_complete(self) -> None:
        request, self.arriving = self.arriving, None
        self._is_between_requests = request is not None and request.keep_alive
        if request and not request.refusal:
            self._ready(request)

    # Ours.

    def _check_header_bytes(self) -> None:
        if self._header_bytes - len(self.url) > MAX_HEADER_BYTES:
            raise InputError(f"the headers are longer than the limit of {MAX_HEADER_BYTES} bytes")

    def _start_over(self) -> bytes:
        """Return the request's start for a new parser.

        Some clients offer HTTP/2 with a request, and httptools then skips its body. So the request is
        parsed again without the offer.
        """
        method, version = self._parser.get_method(), self._parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (method, self.url, version), *map(b": ".join, self._headers.items())]
        self._parser, self.url, self._headers = httptools.HttpRequestParser(self), b"", {}
        return b"\r\n".join(lines) + b"\r\n\r\n"


def _remember(block: bytes, request: Request) -> None:
    if len(_blocks) >= MAX_BLOCKS_REMEMBERED:
        _blocks.clear()
    length = int(request.headers.get(b"content-length", 0))
    _blocks[block] = length, request.method, request.path, request.query, request.headers, request.version

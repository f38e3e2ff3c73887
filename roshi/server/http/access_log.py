"""One line for each answer. It leaves out the query, since a cursor holds a member, and most headers."""

import logging
from time import perf_counter
from typing import Any

from roshi.server.http.messages import Request, Response
from roshi.support.text import MAX_QUOTED_CHARS, printable
from roshi.support.traces import TRACEPARENT

log = logging.getLogger("roshi.access")

_LINE = "%(client)s %(method)s %(path)s %(status)d %(bytes)d B %(duration_ms).2f ms id=%(request_id)s"


def write(request: Request, response: Response) -> None:
    line, fields = describe(request, response)
    log.info("%s", line, extra={"fields": fields})


def describe(request: Request, response: Response) -> tuple[str, dict[str, Any]]:
    """Describe a request as a line and as fields. Its duration runs from its last header to its answer."""
    fields = {
        "client": request.client,
        "method": request.method.decode() or "-",
        "path": printable(request.path[:MAX_QUOTED_CHARS]) or "-",
        "status": response.status,
        "bytes": 0 if request.method == b"HEAD" else response.length,
        "duration_ms": round((perf_counter() - request.arrived_s) * 1e3, 3),
        "request_id": request.id.decode(),
    }
    line = _LINE % fields
    if request.grant and request.grant.name:
        fields["token"] = request.grant.name
        line += f" token={request.grant.name}"
    if TRACEPARENT.fullmatch(parent := request.headers.get(b"traceparent", b"").strip()):
        fields["traceparent"] = parent.decode()
        line += f" traceparent={parent.decode()}"
    return line, fields

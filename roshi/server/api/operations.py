"""The endpoints for operators: health, status, load and metrics."""

import asyncio
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import FastAPI, Query, Request, Response

from roshi.errors import InputError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.reports.status import Advice, Status, obstacle, report
from roshi.server.api import openapi
from roshi.server.api.queries import parameters
from roshi.server.settings import ServerSettings
from roshi.telemetry.history import Sample
from roshi.telemetry.load import Hot, Load
from roshi.telemetry.prometheus import CONTENT_TYPE
from roshi.telemetry.reporter import Reporter

#: Those that need no token.
OPEN_PATHS = frozenset({"/healthz", "/readyz"})
#: A plain string, since FastAPI's own refusal would not have the shape of our errors.
_Encoding = Annotated[str, Query(json_schema_extra={"enum": ["text", "base64"]})]
_Purpose = Annotated[str, Query(alias="for", json_schema_extra={"enum": ["writes", "traffic"]})]


@dataclass
class Health:
    status: Literal["ok"]


def add_endpoints(
    app: FastAPI, farm: Coordinator, settings: ServerSettings, reporter: Reporter, stopping: asyncio.Event
) -> None:
    get = partial(app.get, tags=["operations"])

    @get("/healthz", summary="The process lives")
    async def healthz() -> Health:
        return Health("ok")

    @get(
        "/readyz",
        summary="Every key can reach its write quorum; or, for traffic, this server is of use",
        responses=openapi.errors(400, 503),
    )
    async def readyz(request: Request, purpose: _Purpose = "writes") -> Health:
        if purpose not in ("writes", "traffic"):
            raise InputError("for must be writes or traffic")
        if stopping.is_set():
            raise UnavailableError("this server is stopping")
        cause = _obstacle_to_traffic(farm) if purpose == "traffic" else await _obstacle_to_writes(farm)
        if cause:  # it names instances, and this endpoint is open to all
            raise UnavailableError(
                cause if settings.tokens.is_operator(dict(request.headers.raw)) else "not ready"
            )
        return Health("ok")

    @get("/v1/status", summary="The farm's shape and health", responses=openapi.errors(401, 503))
    async def status() -> Status:
        found = await report(farm.routes)
        cure = "Mend the file. The server reads it again by itself, and would not start with it as it is."
        found.advice += [Advice("risk", [], problem, cure, None) for problem in settings.tokens.problems()]
        return found

    @get("/v1/hot", summary="This server's hottest keys", responses=openapi.errors(400, 401))
    async def hot(request: Request, encoding: _Encoding = "text") -> Hot:
        parameters(request.scope["query_string"], ("encoding",))
        if encoding not in ("text", "base64"):
            raise InputError("encoding must be text or base64")
        return reporter.hot(base64=encoding == "base64")

    @get(
        "/v1/load",
        summary="This server's load on each instance, and the pins that would even it",
        responses=openapi.errors(401, 503),
    )
    async def load() -> Load:
        return reporter.load()

    @get(
        "/v1/rates",
        summary="This server's request rates and latencies, second by second",
        responses=openapi.errors(401),
    )
    async def rates() -> list[Sample]:
        return list(reporter.history.moments)

    text: dict[int | str, Any] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}

    @get(
        "/metrics",
        summary="Prometheus metrics",
        response_class=Response,
        responses=text | openapi.errors(401),
    )
    async def prometheus() -> Response:
        return Response(reporter.render(), media_type=CONTENT_TYPE)


async def _obstacle_to_writes(farm: Coordinator) -> str | None:
    """Why a write could fail, if it could. It is about the farm, so all its servers give the same answer."""
    await farm.pool.refresh()
    try:
        return obstacle(farm.routes)
    except UnavailableError as error:
        return str(error)


def _obstacle_to_traffic(farm: Coordinator) -> str | None:
    """Why this server is of no use. It waits for no survey, or a silent instance would time probes out."""
    pool = farm.pool
    if pool.known is None:
        return str(pool.obstacle)
    failures = (pool.node(address).failure for address in pool.known.instances)
    return "this server reaches no instance" if all(failures) else None

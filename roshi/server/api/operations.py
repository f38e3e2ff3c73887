"""The routes for operators: health, status and metrics."""

from dataclasses import dataclass
from typing import Any, Literal

from fastapi import FastAPI, Request, Response

from roshi.errors import UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.status import Status, obstacle, report
from roshi.server.api import openapi
from roshi.server.settings import ServerSettings
from roshi.server.tokens import Right
from roshi.telemetry.prometheus import CONTENT_TYPE
from roshi.telemetry.reporter import Reporter

#: Those that need no token.
OPEN_PATHS = frozenset({"/healthz", "/readyz"})


@dataclass
class Health:
    status: Literal["ok"]


def add_routes(app: FastAPI, farm: Coordinator, settings: ServerSettings, reporter: Reporter) -> None:
    tags: list[Any] = ["operations"]

    @app.get("/healthz", tags=tags, summary="The process lives")
    async def healthz() -> Health:
        return Health("ok")

    @app.get(
        "/readyz", tags=tags, summary="Every key can reach its write quorum", responses=openapi.errors(503)
    )
    async def readyz(request: Request) -> Health:
        await farm.pool.refresh()
        try:
            cause = obstacle(farm.routes)
        except UnavailableError as error:
            cause = str(error)
        if cause:  # it names instances, and this route is open to all
            raise UnavailableError(
                cause if settings.tokens.right(dict(request.headers.raw)) > Right.NONE else "not ready"
            )
        return Health("ok")

    @app.get(
        "/v1/status", tags=tags, summary="The farm's shape and health", responses=openapi.errors(401, 503)
    )
    async def status() -> Status:
        return await report(farm.routes)

    text: dict[int | str, Any] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}

    @app.get(
        "/metrics",
        tags=tags,
        summary="Prometheus metrics",
        response_class=Response,
        responses=text | openapi.errors(401),
    )
    async def prometheus() -> Response:
        return Response(reporter.render(), media_type=CONTENT_TYPE)

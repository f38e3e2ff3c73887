"""The FastAPI app behind the data endpoints: the operators' endpoints, and the description of the API.

Our errors pass through it, to be answered by the router like any other.
"""

import asyncio
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI

from roshi.farm.coordinator import Coordinator
from roshi.server.api import openapi, operations, pages
from roshi.server.settings import ServerSettings
from roshi.telemetry.reporter import Reporter

#: What needs no token. Every other endpoint of the app needs one that may read every key.
OPEN_PATHS = operations.OPEN_PATHS | pages.PATHS


def create_app(
    farm: Coordinator, settings: ServerSettings, reporter: Reporter, stopping: asyncio.Event
) -> FastAPI:
    app = FastAPI(
        title="roshi",
        version=version("roshi-index"),
        summary="An index of timestamped events on Redis.",
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    pages.add_endpoints(app)
    operations.add_endpoints(app, farm, settings, reporter, stopping)
    described = cache(lambda: openapi.with_data_routes(FastAPI.openapi(app), settings, OPEN_PATHS))
    app.openapi = described  # type: ignore[method-assign]
    return app

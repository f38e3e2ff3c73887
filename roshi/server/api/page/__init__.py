"""The live page at /ui: static files, which hold no data and so need no token.

The page reads /v1/status, /v1/load and /v1/rates. Its links are relative, so it works behind a path prefix.
"""

from collections.abc import Awaitable, Callable
from importlib.resources import files

from fastapi import FastAPI, Response
from fastapi.responses import RedirectResponse

_SCRIPTS = ("main", "dom", "farm", "traffic")
_FILES = {
    "/ui": ("index.html", "text/html"),
    "/ui/style.css": ("style.css", "text/css"),
    "/ui/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/ui/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
PATHS = frozenset({*_FILES, "/ui/"})
_HEADERS = {
    # The browser itself refuses outside requests, inline scripts, and any text that is set as markup.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",
}


def add_routes(app: FastAPI) -> None:
    for path, (name, media_type) in _FILES.items():
        app.get(path, include_in_schema=False)(_sender(name, media_type))

    @app.get("/ui/", include_in_schema=False)
    async def without_the_slash() -> Response:
        return RedirectResponse("../ui")


def _sender(name: str, media_type: str) -> Callable[[], Awaitable[Response]]:
    content = files(__package__).joinpath(name).read_bytes()

    async def send() -> Response:
        return Response(content, media_type=media_type, headers=_HEADERS)

    return send

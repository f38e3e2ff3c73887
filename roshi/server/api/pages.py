"""The two pages for browsers: static files, which hold no data and so need no token.

`/docs` is Swagger UI, served from here so that it needs no internet. `/ui` is the live page in `page`, which
reads /v1/status, /v1/load and /v1/rates. All links are relative, so both work behind a path prefix.
"""

from importlib.resources import files
from importlib.resources.abc import Traversable

from fastapi import FastAPI, Response
from fastapi.responses import RedirectResponse

_MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "png": "image/png",
    "svg": "image/svg+xml",
}
_SWAGGER_FILES = {f"/docs/{name}": name for name in ("swagger-ui-bundle.js", "swagger-ui.css", "favicon.png")}
_SWAGGER_HEADERS = {"cache-control": "max-age=3600"}
_DOCS_FILES = {"/docs": "docs.html", "/docs/docs.js": "docs.js"}
#: Another site's page must not frame it, and have a user click on Execute unawares.
_DOCS_HEADERS = {"content-security-policy": "frame-ancestors 'none'", "cache-control": "no-cache"}
_UI_ASSETS = ("style.css", "icon.svg", "main.js", "dom.js", "farm.js", "traffic.js")
_UI_FILES = {"/ui": "index.html"} | {f"/ui/{name}": name for name in _UI_ASSETS}
_UI_HEADERS = {
    # The browser itself refuses outside requests, inline scripts, and any text that is set as markup.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",
}
PATHS = frozenset({"/docs/", "/openapi.json", "/ui/", *_SWAGGER_FILES, *_DOCS_FILES, *_UI_FILES})


def add_endpoints(app: FastAPI) -> None:
    app.get("/docs/", include_in_schema=False)(lambda: RedirectResponse("../docs"))
    app.get("/ui/", include_in_schema=False)(lambda: RedirectResponse("../ui"))
    for path, name in _SWAGGER_FILES.items():
        _add_file(app, path, files("fastapi_offline") / "static" / name, _SWAGGER_HEADERS)
    for path, name in _DOCS_FILES.items():
        _add_file(app, path, files(__package__) / "page" / name, _DOCS_HEADERS)
    for path, name in _UI_FILES.items():
        _add_file(app, path, files(__package__) / "page" / name, _UI_HEADERS)


def _add_file(app: FastAPI, path: str, file: Traversable, headers: dict[str, str]) -> None:
    media_type = _MEDIA_TYPES[file.name.rpartition(".")[2]]

    @app.get(path, include_in_schema=False)
    async def send() -> Response:
        return Response(file.read_bytes(), headers=headers, media_type=media_type)

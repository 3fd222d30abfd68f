"""The page's own files, and Plotly's script from the installed package."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

_STATIC = Path(__file__).with_name("static")
# Stated here, since a host's own table may be wrong and browsers refuse a mistyped module.
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self' 'unsafe-inline'",  # Plotly writes its own style sheet
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def page_router(*folders: Path) -> APIRouter:
    """Another page adds its folder. Its files stand beside ours, or in place of those so named."""
    router = APIRouter(include_in_schema=False)

    @router.api_route("/", methods=["GET", "HEAD"])
    def get_page(request: Request) -> Response:
        return get_file("index.html", request)

    @router.api_route("/page/{name}", methods=["GET", "HEAD"])
    def get_file(name: str, request: Request) -> Response:
        return _send(_served_files(_STATIC, *folders).get(name), request)

    return router


def _served_files(*folders: Path) -> dict[str, Path]:
    paths = (path for folder in folders for path in folder.iterdir())
    files = {path.name: path for path in paths if path.suffix in _MEDIA_TYPES}
    plotly = find_spec("plotly")  # found, not imported
    if plotly and plotly.origin:
        files["plotly.min.js"] = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
    return files


def _send(path: Path | None, request: Request) -> Response:
    if path is None or not path.is_file():
        raise HTTPException(404, "the page has no such file")
    media_type = _MEDIA_TYPES[path.suffix]
    response = FileResponse(path, headers=_HEADERS, media_type=media_type, stat_result=path.stat())
    if request.headers.get("if-none-match") == response.headers["etag"]:
        return Response(status_code=304, headers={**_HEADERS, "ETag": response.headers["etag"]})
    return response

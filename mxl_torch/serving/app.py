"""The service's routes. They only read."""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Annotated, Any

import jinja2
from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from starlette.exceptions import HTTPException as AnyHTTPException
from starlette.requests import ClientDisconnect

from mxl_torch import __version__
from mxl_torch.serving import requests
from mxl_torch.serving.guard import guard
from mxl_torch.serving.watching import Watcher

# Each thread that searches gets threads and memory of its own from torch and faiss.
_WORKERS = 4
_FILES = {
    "/": ("page.html", "text/html"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("page", "photos", "service")},
    "/page.css": ("page.css", "text/css"),
}
_ABOUT = (
    "Searches one index, and names queries. An error is a 4xx status and JSON with its `detail`. "
    "The limits are in `/health`."
)
_Where = Annotated[
    list[str] | None,
    Query(description="Only items with a value, as in size=L. Repeat it for more names or values."),
]
_IMAGE = {"type": "string", "format": "binary"}
_NUMBERS = {"type": "array", "items": {"type": "number"}}
_JSON_KEYS = {
    "signatures": {"type": "array", "items": _NUMBERS, "description": "A row for each query."},
    "text": {
        "type": "string",
        "description": "A label or id, or any words if the encoder reads text.",
    },
    "item": {"type": "string", "description": "The id of an item to search from."},
}


def _body(*keys: str) -> dict[str, Any]:
    """OpenAPI's account of a body that is an image, or JSON with one of these keys."""
    properties = {key: _JSON_KEYS[key] for key in keys}
    content = {
        "image/*": {"schema": _IMAGE},
        "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _IMAGE}}},
        "application/json": {
            "schema": {"type": "object", "properties": properties, "maxProperties": 1}
        },
    }
    return {"requestBody": {"required": True, "content": content}}


def _json(value: Any, status: int = 200, headers: Any = None) -> Response:
    """In ASCII, as the commands print it, since an id need not be valid Unicode."""
    return Response(json.dumps(value, allow_nan=False), status, headers, "application/json")


def _static(name: str) -> str:
    return files("mxl_torch.serving").joinpath("static", name).read_text("utf-8")


async def _check_parameters(request: Request) -> None:
    """FastAPI would drop one that it does not know, and all but the last value of another."""
    known = [field.alias for field in request.scope["route"].dependant.query_params]
    for name, count in Counter(name for name, _ in request.query_params.multi_items()).items():
        if name not in known:
            takes = ", ".join(known) or "none"
            raise HTTPException(422, f"unknown parameter {name[:50]!r}; this route takes {takes}")
        if count > 1 and name != "where":
            raise HTTPException(422, f"{name} is given twice, and takes one value")


def create_app(watcher: Watcher, hosts: Sequence[str] | None) -> FastAPI:
    """``hosts`` is as for `guard`."""
    pool = ThreadPoolExecutor(_WORKERS)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with pool, watcher.watching():
            yield

    async def worked(work: Callable[[], Any]) -> Any:
        try:
            return await asyncio.get_running_loop().run_in_executor(pool, work)
        except LookupError as error:
            raise HTTPException(404, str(error)) from error
        except (ValueError, OverflowError) as error:
            raise HTTPException(400, str(error)) from error
        except (OSError, ImportError) as error:  # such as a tokenizer that cannot be fetched
            raise HTTPException(503, str(error)) from error

    async def answered(request: Request, work: Callable[[requests.Query], Any]) -> Response:
        try:
            body, kind = await requests.body_of(request), request.headers.get("content-type", "")
        except asyncio.CancelledError:  # the service is being stopped during an upload
            return _json({"detail": "the service is stopping"}, 503)
        return await worked(lambda: _json(work(requests.query_of(body, kind))))

    # FastAPI's own pages for OpenAPI load their scripts from another host.
    app = FastAPI(
        title="mxl serve",
        version=__version__,
        description=_ABOUT,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
    )
    guard(app, hosts)

    strict = [Depends(_check_parameters)]  # for all but the page, whose address is its own

    @app.post("/search", dependencies=strict, openapi_extra=_body(*_JSON_KEYS))
    async def search(
        request: Request,
        k: Annotated[int, Query(ge=1, le=requests.MOST_K, description="How many neighbours.")] = 10,
        max_distance: Annotated[
            float | None, Query(ge=0, description="Leave out the items that are farther.")
        ] = None,
        where: _Where = None,
    ) -> Response:
        """The nearest items to each query, as `mxl search --json` prints them."""
        return await answered(
            request, lambda query: watcher.current.search(query, k, max_distance, where or [])
        )

    @app.post("/identify", dependencies=strict, openapi_extra=_body("signatures"))
    async def identify(
        request: Request,
        unknown_rate: Annotated[
            float | None,
            Query(gt=0, lt=1, description="The share of the unknown queries that may get a name."),
        ] = None,
        top: Annotated[int, Query(ge=1, le=100, description="How many names.")] = 3,
        where: _Where = None,
    ) -> Response:
        """Each query's likeliest names and their chances, as `mxl identify --json` prints them."""
        return await answered(
            request, lambda query: watcher.current.identify(query, unknown_rate, top, where or [])
        )

    @app.get("/thumbnail", dependencies=strict, response_class=Response)
    async def thumbnail(name: Annotated[str, Query(alias="id", description="Its id.")]) -> Response:
        """A small JPEG of one of the index's items."""
        return Response(
            await worked(lambda: watcher.current.thumbnail(name)), 200, None, "image/jpeg"
        )

    @app.get("/health", dependencies=strict)
    async def health() -> Response:
        """The index's size, what it can be asked, and the limits.

        The `status` is "stale" while a changed file cannot be read, and the last good one serves.
        """
        status: dict[str, Any] = {
            "status": "stale" if watcher.fault else "ok",
            "fault": watcher.fault or None,
        }
        status |= {"pictures_missing": watcher.current.pictures_missing}
        facts = {"index": watcher.path.name, **watcher.current.facts, "limits": requests.LIMITS}
        return _json(status | facts)

    @app.get("/docs", include_in_schema=False)
    async def docs() -> HTMLResponse:
        template = jinja2.Template(_static("docs.html"), autoescape=True)
        return HTMLResponse(template.render(app.openapi()))

    async def page(request: Request) -> Response:
        name, kind = _FILES[request.scope["route"].path]
        return Response(_static(name), media_type=kind)

    for path in _FILES:
        app.get(path, include_in_schema=False)(page)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        causes = (f"{fault['loc'][-1]}: {fault['msg'].lower()}" for fault in error.errors())
        return _json({"detail": "; ".join(causes)}, 422)

    @app.exception_handler(AnyHTTPException)
    async def refused(_: Request, error: AnyHTTPException) -> Response:
        return _json({"detail": error.detail}, error.status_code, error.headers)

    @app.exception_handler(ClientDisconnect)
    async def abandoned(_: Request, __: ClientDisconnect) -> Response:
        return _json({"detail": "the upload was cut short"}, 400)

    return app

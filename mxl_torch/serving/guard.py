"""What every request and response goes through."""

from collections.abc import Sequence

from fastapi import FastAPI
from starlette.datastructures import MutableHeaders
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mxl_torch.serving.requests import MOST_BYTES

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; "
    "frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_CAUSES = {
    400: "the Host header is not this machine's own; use localhost, or serve with --allow-host",
    413: f"the upload is above the limit of {MOST_BYTES // 2**20} MiB",
}


def guard(app: FastAPI, hosts: Sequence[str] | None) -> None:
    """Limit the bodies, and given ``hosts``, refuse any other name but this machine's own.

    A foreign site could otherwise point its own name at this machine, and read the answers.
    """
    app.add_middleware(RequestBodyLimitMiddleware, max_body_size=MOST_BYTES)
    if hosts is not None:
        allowed = ["localhost", "127.0.0.1", "[::1]", *hosts]
        app.add_middleware(TrustedHostMiddleware, allowed_hosts=allowed, www_redirect=False)
    app.add_middleware(_Finishing)


class _Finishing:
    """Adds the headers that limit a browser, and puts the two checks' refusals into JSON."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None

        async def finished(message: Message) -> None:
            nonlocal refusal
            if message["type"] == "http.response.start":
                headers, status = MutableHeaders(scope=message), message["status"]
                headers.update(_HEADERS)
                if status == 413 or (status == 400 and "json" not in headers["content-type"]):
                    refusal = JSONResponse({"detail": _CAUSES[status]}, status, _HEADERS)
                    await refusal(scope, receive, send)
            if not refusal:
                await send(message)

        await self._app(scope, receive, finished)

"""The web server of the page and the metrics. It answers only GET, and only to names that are this machine's."""

import errno
import ipaddress
import json
import socket
from collections.abc import Callable, Collection
from importlib.resources import files
from time import time
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from agent import __version__
from agent.daemon.udp import is_loopback
from agent.errors import InputError
from sim_host.watch.board import Board
from sim_host.watch.metrics import BoardCollector

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_FILES = {  # by path: the package, the file and its type
    "/": ("sim_host.watch", "static/page.html", "text/html"),
    "/look.css": ("sim_host.report", "look.css", "text/css"),
    "/page.css": ("sim_host.watch", "static/page.css", "text/css"),
    **{
        f"/{name}.js": ("sim_host.watch", f"static/{name}.js", "text/javascript")
        for name in ("page", "feeder", "charts", "tables")
    },
}


class PageAddress(NamedTuple):
    host: str
    port: int
    names: Collection[str] = ()  # further ones by which browsers may ask for it

    def listen(self) -> socket.socket:
        if not 0 <= self.port < 65536:
            raise InputError(f"--port is {self.port}. Give a number from 1 to 65535, or 0 for any that is free.")
        try:
            family, _, _, _, where = min(socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM))
            return socket.create_server(where[:2], family=family)
        except (OSError, UnicodeError) as error:
            mend = {
                errno.EADDRINUSE: "the port is in use. Choose another with --port",
                errno.EACCES: "this user may not use that port. Choose a higher one with --port",
            }.get(getattr(error, "errno", 0), "this machine has no such address. Give one of its own to --listen")
            raise InputError(f"cannot serve the page on {self.host[:80]} port {self.port}: {mend}.") from None


def application(board: Callable[[], Board | None], address: PageAddress) -> web.Application:
    """`board` gives None until there is one."""
    names = {name.lower().rstrip(".") for name in (address.host, *address.names)}
    if not is_loopback(address.host):
        names |= {socket.gethostname().lower(), f"{socket.gethostname().lower()}.local"}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_for_us(request, names):
            text = "This name is not one of this machine's. To use it, start the page with --allow-host NAME.\n"
            return web.Response(status=403, text=text, headers=_HEADERS)
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    def shown() -> Board:
        if (found := board()) is None or not found.state:
            raise web.HTTPServiceUnavailable(text="The page is starting.\n")
        return found

    async def file(request: web.Request) -> web.Response:
        package, name, kind = _FILES[request.path]
        return web.Response(body=files(package).joinpath(name).read_bytes(), content_type=kind, charset="utf-8")

    async def layout(_: web.Request) -> web.Response:
        return _json(shown().layout | {"version": __version__, "started": started})

    async def state(request: web.Request) -> web.Response:
        since = request.query.get("since", "")
        history = shown().history.since(int(since) if since.isdecimal() and len(since) < 12 else 0)
        return _json(shown().state | {"age_s": time() - shown().updated_at, "started": started, "history": history})

    async def metrics(request: web.Request) -> web.Response:
        registry = CollectorRegistry()
        registry.register(BoardCollector(shown()))
        encode, kind = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": kind})

    started = time()  # tells an open page that another process now serves it
    app = web.Application(middlewares=[guard])
    app.add_routes([web.get(path, file) for path in _FILES])
    app.add_routes([web.get("/layout", layout), web.get("/state", state), web.get("/metrics", metrics)])
    return app


def _json(content: Any) -> web.Response:
    return web.Response(text=json.dumps(content, separators=(",", ":")), content_type="application/json")


def _is_for_us(request: web.Request, names: Collection[str]) -> bool:
    """A foreign site can point its own name at this machine, and so read the page through a browser here."""
    try:
        asked = (urlsplit(f"//{request.headers.get('Host', '')}").hostname or "").rstrip(".")
        if asked in names or is_loopback(asked):
            return True
        own = request.transport.get_extra_info("sockname")[0] if request.transport else ""
        return ipaddress.ip_address(asked) == ipaddress.ip_address(own)
    except ValueError:
        return False

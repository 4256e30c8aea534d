"""Serving the page to this machine's own browser, and to nothing else."""

import asyncio
import html
import threading
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.page.screen import Screens, open_page

ADDRESS = "127.0.0.1"


@dataclass(frozen=True)
class Page:
    """A page that is being served. As a notebook cell's result, it shows itself."""

    url: str
    _loop: Any = field(repr=False)
    _thread: threading.Thread = field(repr=False)
    _screens: Screens = field(repr=False)

    def stop(self) -> bool:
        """Stop serving, and any search. Returns whether all work ended within a second."""
        screens = list(self._screens.values())
        for screen in screens:
            screen.close()
        self._loop.add_callback(self._loop.stop)
        self._thread.join()
        return all(screen.has_ended(1.0) for screen in screens)

    def _repr_html_(self) -> str:
        return f'<iframe src="{html.escape(self.url)}" width="100%" height="800" style="border:0"></iframe>'


class _Guarded(BokehTornado):
    """Another site can make a browser send requests here, under its own origin or its own host name."""

    hosts: tuple[str, ...] = ()

    def find_handler(self, request: Any, **options: Any) -> Any:
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host not in self.hosts or origin != f"http://{request.host}":
            return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **options)


class _Download(web.RequestHandler):
    def initialize(self, screens: Screens) -> None:
        self.screens = screens

    async def get(self, token: str, suffix: str) -> None:
        if token not in self.screens:
            raise web.HTTPError(404)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.set_header("X-Content-Type-Options", "nosniff")
        try:
            self.write(await asyncio.to_thread(self.screens[token].download, suffix))
        except InputError as error:
            self.set_status(409)
            self.write(str(error))


def serve(design: Design | None, port: int) -> Page:
    try:
        sockets = netutil.bind_sockets(port, ADDRESS)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on port {port}: {error}. Choose another.") from None
    port = sockets[0].getsockname()[1]
    hosts, started = (f"{ADDRESS}:{port}", f"localhost:{port}"), Future[Any]()
    screens: Screens = {}

    def run() -> None:
        asyncio.set_event_loop(asyncio.new_event_loop())
        try:
            application = _Guarded(
                Application(FunctionHandler(lambda document: open_page(document, design, screens))),
                extra_websocket_origins=hosts,
                extra_patterns=[
                    (r"/download/(\w+)(\.toml|\.s4p)", _Download, {"screens": screens})
                ],
                # A closed tab's search ends with its session.
                check_unused_sessions_milliseconds=1000,
                unused_session_lifetime_milliseconds=5000,
                websocket_max_message_size_bytes=100 * 2**20,
            )
            application.hosts, http = hosts, httpserver.HTTPServer(application)
            http.add_sockets(sockets)
            server = BaseServer(ioloop.IOLoop.current(), application, http)
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(server.io_loop)
        server.io_loop.start()
        server.stop()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return Page(f"http://{hosts[0]}/", started.result(), thread, screens)

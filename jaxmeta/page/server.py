"""Serving the page to this machine's own browser, and to nothing else."""

import asyncio
import html
import secrets
import threading
import warnings
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from bokeh import events
from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.core import validation
from bokeh.core.validation.warnings import EMPTY_LAYOUT
from bokeh.document import Document
from bokeh.models import CustomJS
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.page.screen import NEW, Screen
from jaxmeta.page.session import Session
from jaxmeta.page.workspace import Workspace

ADDRESS = "127.0.0.1"
_TEMPLATE = """{% block postamble %}<link rel="icon" href="data:,"><style>
html, body { height: 100%; margin: 0; overflow: hidden; background: white }</style>{% endblock %}"""
_REMEMBER = "history.replaceState(null, '', '?work=' + token)"
_RECONNECT = """document.title = "jaxmeta (reconnecting)"
setInterval(() => fetch("static/js/bokeh.min.js", {method: "HEAD", cache: "no-store"})
    .then(answer => answer.ok && location.reload(), () => {}), 1500)"""


class _Tabs:
    """Each tab's work and its latest session, by the secret in the tab's address."""

    def __init__(self, design: Design | None) -> None:
        self._design = design
        self.workspaces: dict[str, Workspace] = {}
        self.sessions: dict[str, Session] = {}

    def open(self, document: Document) -> None:
        asked = document.session_context.request.arguments.get("work", [b""])[0].decode("latin-1")
        token = asked if asked in self.workspaces else secrets.token_hex(16)
        if token not in self.workspaces:
            self.workspaces[token] = self._workspace()
        if earlier := self.sessions.get(token):
            earlier.close()
        screen = Screen(document, self.workspaces[token], token)
        self.sessions[token] = screen.session
        document.title, document.template = "jaxmeta", _TEMPLATE
        document.config.reconnect_session = False
        document.js_on_event(events.DocumentReady, CustomJS(args={"token": token}, code=_REMEMBER))
        document.js_on_event(events.ConnectionLost, CustomJS(code=_RECONNECT))
        document.on_session_destroyed(lambda _: screen.session.close())
        document.add_root(screen.layout)

    def _workspace(self) -> Workspace:
        if self._design is None:
            return Workspace(NEW.text, NEW.files)
        if source := self._design.source:
            return Workspace(source.text, source.inputs)
        return Workspace(None, NEW.files, self._design)


@dataclass(frozen=True)
class Page:
    """A page that is being served. As a notebook cell's result, it shows itself."""

    url: str
    _loop: Any = field(repr=False)
    _thread: threading.Thread = field(repr=False)
    _tabs: _Tabs = field(repr=False)

    def stop(self) -> bool:
        """Stop serving, and any search. Returns whether all work ended within a second."""
        sessions = list(self._tabs.sessions.values())
        for session in sessions:
            session.close()
        self._loop.add_callback(self._loop.stop)
        self._thread.join()
        has_ended = all(session.has_ended(1.0) for session in sessions)
        for workspace in self._tabs.workspaces.values():
            workspace.close()
        return has_ended

    def _repr_html_(self) -> str:
        return f'<iframe src="{html.escape(self.url)}" width="100%" height="800" style="border:0"></iframe>'


class _Guarded(BokehTornado):
    """Another site can make a browser send requests here, under its own origin or its own host name."""

    hosts: tuple[str, ...] = ()

    def find_handler(self, request: Any, **options: Any) -> Any:
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host not in self.hosts or origin != f"http://{request.host}":
            return self.get_handler_delegate(request, _Refusal, {"address": self.hosts[0]})
        return super().find_handler(request, **options)


class _Refusal(web.RequestHandler):
    def initialize(self, address: str) -> None:
        self.address = address

    def prepare(self) -> None:
        port = self.address.rpartition(":")[2]
        self.set_status(403)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(
            f"jaxmeta answers only at http://{self.address}/, so that no other site can reach it.\n\n"
            "If you forward its port, use the same number at both ends:\n\n"
            f"    ssh -L {port}:{self.address} HOST\n\n"
            "Or start it on the number that your browser uses:\n\n    jaxmeta tune --port NUMBER\n"
        )


class _Download(web.RequestHandler):
    def initialize(self, sessions: dict[str, Session]) -> None:
        self.sessions = sessions

    async def get(self, token: str, suffix: str) -> None:
        if token not in self.sessions:
            raise web.HTTPError(404)
        kind = "application/zip" if suffix == ".zip" else "text/plain; charset=utf-8"
        self.set_header("Content-Type", kind)
        self.set_header("X-Content-Type-Options", "nosniff")
        try:
            self.write(await asyncio.to_thread(self.sessions[token].download, suffix))
        except InputError as error:
            self.set_status(409)
            self.write(str(error))
            self.sessions[token].tell(f"Nothing was downloaded: {error}")


def serve(design: Design | None, port: int) -> Page:
    try:
        sockets = netutil.bind_sockets(port, ADDRESS)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on port {port}: {error}. Choose another.") from None
    port = sockets[0].getsockname()[1]
    hosts, started = (f"{ADDRESS}:{port}", f"localhost:{port}"), Future[Any]()
    tabs = _Tabs(design)

    validation.silence(EMPTY_LAYOUT)  # A tab is filled when it is first shown.

    # A browser may describe a field in full when it reports a click on it, which does no harm.
    warnings.filterwarnings("ignore", "reference already known")

    def run() -> None:
        asyncio.set_event_loop(asyncio.new_event_loop())
        try:
            application = _Guarded(
                Application(FunctionHandler(tabs.open)),
                extra_websocket_origins=hosts,
                extra_patterns=[
                    (r"/download/(\w+)(\.toml|\.s4p|\.zip)", _Download, {"sessions": tabs.sessions})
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
    return Page(f"http://{hosts[0]}/", started.result(), thread, tabs)

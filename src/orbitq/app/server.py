"""Serving the workbench on the loopback address."""

import os
import socket
import threading
import webbrowser

import uvicorn
from fastapi import FastAPI
from nicegui import app, ui

from orbitq.app.guard import guarded
from orbitq.app.jobs import stop_all
from orbitq.app.page import build_page
from orbitq.errors import InputError

_ADDRESS = "127.0.0.1"
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32">'
    '<circle cx="16" cy="16" r="11" fill="none" stroke="#0072b2" stroke-width="4"/>'
    '<circle cx="24" cy="24" r="6" fill="#d55e00"/></svg>'
)


def serve(port: int, open_browser: bool) -> None:
    """Serve until interrupted. Port 0 stands for any that is free."""
    try:
        listener = socket.create_server((_ADDRESS, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"cannot listen on port {port}: {reason}. Give another with --port, or --port 0 for any."
        ) from None
    address = f"http://{_ADDRESS}:{listener.getsockname()[1]}"

    def announce() -> None:
        print(f"The workbench is at {address} (Ctrl-C stops it).", flush=True)
        if open_browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    ui.page("/")(build_page)
    app.on_startup(announce)
    app.on_shutdown(stop_all)
    site = FastAPI(openapi_url=None)
    ui.run_with(
        site,
        title="orbitq workbench",
        favicon=_ICON,
        language="en-US",
        tailwind=False,
        reconnect_timeout=60,  # a page outlives a busy machine, or a short sleep
        message_history_length=100,
        gzip_middleware_factory=None,
        show_welcome_message=False,
    )
    config = uvicorn.Config(
        guarded(site), log_level="warning", proxy_headers=False, timeout_graceful_shutdown=2
    )
    with listener:
        uvicorn.Server(config).run([listener])

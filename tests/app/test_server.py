"""Whom the workbench answers. Every request here goes to the test's own server."""

import http.client
import socket
from pathlib import Path
from urllib.parse import quote, urlsplit

import nicegui
import pytest

from orbitq.app.guard import MOST_UPLOAD

SOCKET = "/_nicegui_ws/socket.io/?EIO=4&transport="
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}
WAYS = [("/", {}, 200), (f"{SOCKET}polling", {}, 200), (f"{SOCKET}websocket", UPGRADE, 101)]


def ask(address, path, headers, method="GET"):
    place = urlsplit(address)
    connection = http.client.HTTPConnection(place.hostname, place.port, timeout=120)
    try:
        connection.request(method, path, headers={k: v.format(port=place.port) for k, v in headers.items()})
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


@pytest.mark.parametrize(("path", "headers", "status"), WAYS)
def test_only_its_own_host_and_origin_are_answered(address, path, headers, status):
    for own in ({}, {"Origin": address}, {"Host": "localhost:{port}", "Origin": "http://localhost:{port}"}):
        assert ask(address, path, headers | own)[0] == status
    for foreign in (
        {"Host": "elsewhere.invalid:{port}"},
        {"Host": "localhost.elsewhere.invalid"},
        {"Host": "elsewhere.invalid:{port}", "Origin": "http://elsewhere.invalid:{port}"},
        {"Origin": "http://elsewhere.invalid"},
        {"Origin": "http://localhost:1"},
        {"Origin": "http://127.0.0.1:{port}.elsewhere.invalid"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"},
    ):
        assert ask(address, path, headers | foreign)[0] == 403, foreign


def test_uploads_are_limited_before_they_are_read(address):
    path = "/_nicegui/client/any/upload/1"
    assert ask(address, path, {"Content-Length": str(2 * MOST_UPLOAD)}, "POST")[0] == 413
    assert ask(address, path, {"Transfer-Encoding": "chunked"}, "POST")[0] == 411


def test_no_path_in_a_request_is_read(address, tmp_path):
    private = tmp_path / "private.toml"
    private.write_text(
        'title = "not for the page"\n[[arrivals]]\nrate = 1\n'
        '[servers]\nservice = { law = "exponential", rate = 2 }\n'
    )
    upward = f"/_nicegui/{nicegui.__version__}/static/{'../' * 20}{private}"
    for path in (str(private), f"/?model={private}", upward, upward.replace("../", quote("../", safe=""))):
        assert b"not for the page" not in ask(address, path, {})[2]


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="reads Linux's table of sockets")
def test_it_listens_on_loopback_only(address):
    port = f":{urlsplit(address).port:04X}"
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    assert [row[1] for row in rows if row[1].endswith(port) and row[3] == "0A"] == [f"0100007F{port}"]


def test_a_port_in_use_is_a_plain_error(run):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run("app", "--port", taken.getsockname()[1])
    assert done.status == 2
    assert "--port" in done.err

"""The gate, on the real application in this process."""

import asyncio
import re
from contextlib import closing

import httpx
import pytest

from controller_service.config import HistoryConfig
from controller_service.loop.commands import initial_settings
from controller_service.loop.loop import Start
from controller_service.station.history.historian import Historian
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest import access as gate
from controller_service.station.store import SettingsStore
from controller_service.station.web import build_app
from reactor_core.access import Role
from reactor_core.access.issuing import create_credentials
from reactor_core.system.network import Endpoint
from tests.support.loops import loop_setup

LOOP = "/api/v1/loops/reactor"
ROLES = {
    "GET /healthz": None,
    "GET /readyz": None,
    "GET /metrics": Role.VIEWER,
    "GET /api/v1/me": Role.VIEWER,
    "GET /api/v1/events": Role.VIEWER,
    "GET /api/v1/overview": Role.VIEWER,
    "GET /api/v1/alarms": Role.VIEWER,
    "GET /api/v1/loops": Role.VIEWER,
    "GET /api/v1/loops/{loop}": Role.VIEWER,
    "GET /api/v1/loops/{loop}/signals": Role.VIEWER,
    "GET /api/v1/loops/{loop}/designs": Role.VIEWER,
    "GET /api/v1/loops/{loop}/learned": Role.VIEWER,
    "GET /api/v1/loops/{loop}/stream": Role.VIEWER,
    "GET /api/v1/loops/{loop}/alarms": Role.VIEWER,
    "GET /api/v1/loops/{loop}/history": Role.VIEWER,
    "GET /api/v1/loops/{loop}/profiles": Role.VIEWER,
    "GET /api/v1/loops/{loop}/program": Role.VIEWER,
    "PUT /api/v1/loops/{loop}/setpoints": Role.OPERATOR,
    "PUT /api/v1/loops/{loop}/program": Role.OPERATOR,
    "DELETE /api/v1/loops/{loop}/program": Role.OPERATOR,
    "PUT /api/v1/loops/{loop}/mode": Role.OPERATOR,
    "PUT /api/v1/loops/{loop}/outputs": Role.OPERATOR,
    "PUT /api/v1/loops/{loop}/options": Role.OPERATOR,
    "POST /api/v1/loops/{loop}/alarms/{id}/ack": Role.OPERATOR,
    "POST /api/v1/loops/{loop}/trip/reset": Role.OPERATOR,
    "PUT /api/v1/loops/{loop}/design": Role.ENGINEER,
    "DELETE /api/v1/loops/{loop}/learned": Role.ENGINEER,
    "GET /api/v1/loops/{loop}/tuning": Role.VIEWER,
    "GET /api/v1/loops/{loop}/tuning/design": Role.VIEWER,
    "GET /api/v1/loops/{loop}/autotune": Role.VIEWER,
    "PUT /api/v1/loops/{loop}/tuning": Role.ENGINEER,
    "DELETE /api/v1/loops/{loop}/tuning": Role.ENGINEER,
    "POST /api/v1/loops/{loop}/designs/reload": Role.ENGINEER,
    "POST /api/v1/loops/{loop}/autotune": Role.ENGINEER,
    "DELETE /api/v1/loops/{loop}/autotune": Role.OPERATOR,
}


@pytest.fixture(scope="module")
def credentials(tmp_path_factory):
    return create_credentials(tmp_path_factory.mktemp("credentials"))


@pytest.fixture(scope="module")
def serve(tmp_path_factory, credentials):
    """Builds an application on one shared proxy, and returns a function that sends it requests."""
    folder, setup = tmp_path_factory.mktemp("data"), loop_setup()
    stopped = asyncio.Event()
    stopped.set()  # so that a stream ends at once

    def build(**access):
        app = build_app({"reactor": proxy}, stopped, historian, **access)
        client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1")

        def send(method, path, user=None, headers=(), **options):
            headers = dict(headers)
            if user:
                token = (credentials.folder / "handouts" / user / "token").read_text().strip()
                headers["Authorization"] = f"Bearer {token}"
            return runner.run(client.request(method, path, headers=headers, **options))

        return send

    with (
        closing(asyncio.Runner()) as runner,
        closing(SettingsStore(folder)) as store,
        closing(Historian(folder, HistoryConfig())) as historian,
    ):
        proxy = LoopProxy(setup, initial_settings(setup), "", store, Start(), historian)
        yield build


@pytest.fixture(scope="module")
def secured(serve, credentials):
    return serve(credentials=credentials)


@pytest.fixture(scope="module")
def on_loopback(serve):
    return serve(endpoint=Endpoint("127.0.0.1", 8000))


@pytest.fixture(scope="module")
def insecure(serve):
    return serve(endpoint=Endpoint("0.0.0.0", 8000, "Plant.example.org"))


def last_event(send):
    return send("GET", "/api/v1/events?kind=command&limit=1", "viewer").json()[0]


def test_every_route_has_a_role_and_the_reference_says_which_need_a_token(secured):
    paths = secured("GET", "/openapi.json").json()["paths"]
    needs_token = {
        f"{method.upper()} {path}": operation.get("security") == [{"token": []}]
        for path, operations in paths.items()
        for method, operation in operations.items()
    }
    assert needs_token == {route: role is not None for route, role in ROLES.items()}


@pytest.mark.parametrize(("route", "needed"), ROLES.items())
def test_each_role_is_refused_exactly_what_it_lacks(secured, route, needed):
    method, path = route.format(loop="reactor", id="cB_high").split()
    assert (secured(method, path).status_code == 401) == (needed is not None)
    for role in Role:
        answer = secured(method, path, role)
        assert answer.status_code != 401
        assert (answer.status_code == 403) == (needed is not None and not role.includes(needed))
        assert answer.status_code != 403 or f"needs the role {needed}," in answer.text


def test_learning_is_for_engineers_and_other_options_for_operators(secured):
    both = {"reference_filter": True, "learning": False}
    for user in ("viewer", "operator"):
        answer = secured("PUT", f"{LOOP}/options", user, json=both)
        assert (answer.status_code, "needs the role engineer" in answer.text) == (403, True)
    assert secured("GET", LOOP, "viewer").json()["options"] == {"reference_filter": False}
    assert "unknown option" in secured("PUT", f"{LOOP}/options", "engineer", json=both).text
    assert secured(
        "PUT", f"{LOOP}/options", "operator", json={"reference_filter": False}
    ).is_success


def test_the_docs_and_the_page_load_without_a_token(secured):
    for page in ("/", "/docs"):
        files = re.findall(r'(?:src|href)="/?([\w./-]+\.\w+)"', secured("GET", page).text)
        assert files
        assert {secured("GET", f"/{file}").status_code for file in files} == {200}


@pytest.mark.parametrize("path", ["/api/v1/unknown", "/healthz/", "/page/a/b.js", "/docs%0A"])
def test_what_is_not_listed_as_public_is_not(secured, path):
    assert secured("GET", path).status_code == 401


@pytest.mark.parametrize("header", ["", "Basic YTpi", "Bearer", "Bearer wrong", b"Bearer \xff"])
def test_a_stranger_is_challenged_before_the_body_is_judged(secured, header):
    answer = secured("PUT", f"{LOOP}/mode", headers={"Authorization": header}, content="{" * 10**5)
    assert answer.status_code == answer.json()["status"] == 401
    assert answer.headers["WWW-Authenticate"].startswith("Bearer ")
    assert answer.headers["Content-Type"] == "application/problem+json"


def test_the_event_log_says_who_was_obeyed_and_who_was_refused(secured):
    for user, name, accepted in [
        ("operator", "operator", True),
        ("viewer", "viewer", False),
        (None, "anonymous", False),
    ]:
        secured("PUT", f"{LOOP}/setpoints", user, json={"cB": 1.0 if accepted else 1.1})
        event = last_event(secured)
        assert (event["user"], event["accepted"], event["loop"]) == (name, accepted, "reactor")
    assert secured("GET", LOOP, "viewer").json()["setpoints"] == {"cB": 1.0}


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("PUT setpoints?ramp_s=60", '{"cB": 1.1}', "set-point cB = 1.1, over 60 s"),
        ("PUT design", '{"design": "pi"}', "design pi"),
        ("DELETE learned", "", "forget what was learned"),
        ("POST alarms/cB_high/ack", "", "acknowledge alarm cB_high"),
        ("PUT mode", '{"mode": "of', f'PUT {LOOP}/mode {{"mode": "of'),
    ],
)
def test_the_event_log_says_what_a_viewer_asked_for(secured, route, body, words):
    method, path = route.split()
    assert secured(method, f"{LOOP}/{path}", "viewer", content=body).status_code == 403
    assert last_event(secured)["text"] == words


def test_probes_and_the_page_answer_head_as_they_do_get(secured):
    for path in ("/healthz", "/readyz", "/metrics", "/", "/page/main.js"):
        assert (
            secured("HEAD", path, "viewer").status_code
            == secured("GET", path, "viewer").status_code
        )


def test_strangers_cannot_flood_the_event_log(serve, credentials, monkeypatch):
    monkeypatch.setattr(gate, "MOST_STRANGERS_LOGGED_A_MINUTE", 2)
    send = serve(credentials=credentials)
    send("PUT", f"{LOOP}/mode", "viewer")
    before = last_event(send)["id"]
    assert {send("PUT", f"{LOOP}/mode").status_code for _ in range(10)} == {401}
    assert 2 <= last_event(send)["id"] - before <= 4  # a new minute may begin
    send("PUT", f"{LOOP}/mode", "viewer")
    assert last_event(send)["user"] == "viewer"


def test_me(secured, on_loopback):
    assert secured("GET", "/api/v1/me", "viewer").json() == {"user": "viewer", "role": "viewer"}
    assert on_loopback("GET", "/api/v1/me").json() == {"user": None, "role": "engineer"}


@pytest.mark.parametrize(
    ("host", "on_loopback_status", "insecure_status"),
    [
        ("127.0.0.1:8000", 200, 200),
        ("LOCALHOST:18000", 200, 200),
        ("[::1]:8000", 200, 200),
        ("192.0.2.7:18000", 403, 200),
        ("controller:8000", 403, 200),
        ("plant.example.org", 403, 200),
        ("other.example:8000", 403, 403),
        ("localhost.other.example", 403, 403),
        ("127.0.0.1.other.example", 403, 403),
        ("other.example@localhost", 403, 403),
        ("[", 403, 403),
    ],
)
def test_a_server_answers_only_to_its_own_names(
    on_loopback, insecure, secured, host, on_loopback_status, insecure_status
):
    assert on_loopback("GET", LOOP, headers={"Host": host}).status_code == on_loopback_status
    assert insecure("GET", LOOP, headers={"Host": host}).status_code == insecure_status
    assert secured("GET", LOOP, "viewer", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize("server", ["on_loopback", "insecure", "secured"])
def test_only_a_servers_own_page_may_use_it(request, server):
    send = request.getfixturevalue(server)

    def acknowledge(origin):
        headers = {"Host": "localhost:18000", "Origin": origin}
        return send("POST", f"{LOOP}/alarms/cB_high/ack", "operator", headers).status_code

    assert acknowledge("http://localhost:18000") == 200
    for origin in ("http://other.example", "http://localhost:3000", "null", ""):
        assert acknowledge(origin) == 403
    assert "may not use this server" in last_event(send)["refusal"]

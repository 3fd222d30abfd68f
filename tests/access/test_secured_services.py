"""`up --credentials`, from outside."""

import json
import os
import subprocess

import httpx
import pytest

from reactor_core.access import Role
from tests.support.cli import cli
from tests.support.secured import SecuredRig
from tests.support.services import free_port
from tests.support.tools import require_program
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with SecuredRig(tmp_path_factory.mktemp("secured")) as rig:
        rig.service = rig.up()
        yield rig


def test_the_banners_example_works_and_the_loop_follows(rig):
    require_program("curl")
    banner = wait_for(lambda: "Try: " in rig.service.log and rig.service.log, lambda: "the banner")
    assert f"Operator page      {rig.url}/\n" in banner
    assert f"SCADA (OPC UA)     opc.tcp://127.0.0.1:{rig.scada_port}\n" in banner
    example = banner.split("Try: ")[1].splitlines()[0]
    env = {"PATH": os.environ["PATH"], "TOKEN": rig.secret("operator", "token")}
    answer = subprocess.run(example, shell=True, env=env, capture_output=True, check=True).stdout
    assert json.loads(answer)["setpoints"] == {"cB": 1.0}
    rig.wait_for_state(lambda state: (state["measurements"]["cB"]["value"] or 2) < 1.05)
    event = rig.http.get("/api/v1/events?kind=command&limit=1").json()[0]
    assert (event["user"], event["accepted"]) == ("operator", True)


def test_a_stranger_gets_only_the_probes_and_only_over_tls(rig):
    with rig.client() as stranger:
        assert stranger.get("/healthz").status_code == 200
        assert stranger.get("/api/v1/loops").status_code == 401
    with pytest.raises(httpx.TransportError):
        httpx.get(f"http://127.0.0.1:{rig.http_port}/healthz", trust_env=False)


def test_a_removed_user_loses_even_an_open_stream(rig):
    folder = rig.credentials.folder
    assert cli("credentials", folder, "--add-user", "visitor", "--role", "viewer").status == 0
    with rig.client("visitor") as visitor:
        with visitor.stream("GET", "/api/v1/loops/reactor/stream") as stream:
            lines = stream.iter_lines()
            assert next(lines).startswith("data: ")
            assert cli("credentials", folder, "--remove-user", "visitor").status == 0
            assert not any(count > 1000 for count, _ in enumerate(lines))
        assert visitor.get("/api/v1/me").status_code == 401


def test_no_secret_is_logged_or_stored(rig):
    with rig.client("viewer") as viewer:
        assert viewer.put("/api/v1/loops/reactor/mode", json={"mode": "auto"}).status_code == 403
    kept = rig.service.log.encode() + b"".join(f.read_bytes() for f in rig.data_dir.iterdir())
    assert b"by viewer" in kept
    for user in Role:
        assert rig.secret(user, "token").encode() not in kept


@pytest.mark.parametrize("login", [None, pytest.param("operator", marks=pytest.mark.reference)])
def test_the_console_allows_what_both_the_token_and_its_own_login_allow(rig, login):
    api = f"https://127.0.0.1:{(port := free_port())}/api/v1"
    flags = ["--login", rig.handout(login)] if login else []
    console = rig.start_console("--credentials", rig.credentials.folder, *flags, port=port)
    wait_for(lambda: rig.http.get(f"{api}/state").json()["run"], lambda: console.log)
    for user, expected in {
        None: [401, 401],
        "viewer": [403, 403],
        "operator": [204, 403],
        "engineer": [204, 403 if login else 204],
    }.items():
        with rig.client(user) as http:
            answers = [http.post(f"{api}/{route}") for route in ("trip/reset", "resume")]
        assert [answer.status_code for answer in answers] == expected
    wait_for(lambda: login or "console, for engineer" in rig.http.get(f"{api}/log").text, str)
    console.stop()

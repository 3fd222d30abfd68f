"""What the services refuse before they start."""

import socket

import pytest

from reactor_core.access.issuing import create_credentials
from reactor_core.system.network import Endpoint
from reactorloop.cli.security import PlantLogin, load_credentials, warn_of_missing_name
from tests.support.cli import cli
from tests.support.services import free_port

RIG = "vdv-isothermal"


@pytest.fixture(scope="module")
def credentials(tmp_path_factory):
    return create_credentials(tmp_path_factory.mktemp("credentials"))


@pytest.fixture(autouse=True)
def _start_nothing(monkeypatch):
    monkeypatch.setattr("reactorloop.cli.services.log_to_stderr", lambda *_: None)
    monkeypatch.setattr("reactorloop.cli.services.run_service", lambda _: pytest.fail("started"))


def refusal(*arguments):
    outcome = cli(*arguments)
    assert outcome.status == 2
    return outcome.err


@pytest.mark.parametrize("command", ["up", "plant", "controller"])
def test_listening_beyond_loopback_needs_a_decision(command):
    message = refusal(command, RIG, "--host", "0.0.0.0")
    assert "--credentials" in message
    assert "--insecure" in message


def test_either_decision_will_do_and_insecure_never_turns_credentials_off(credentials):
    assert load_credentials(None, "0.0.0.0", insecure=True) is None
    for insecure in (False, True):
        assert (
            load_credentials(credentials.folder, "0.0.0.0", insecure).folder == credentials.folder
        )


@pytest.mark.parametrize("command", ["up", "plant", "controller"])
def test_a_missing_folder_is_named_also_from_the_environment(command, tmp_path, monkeypatch):
    monkeypatch.setenv("REACTORLOOP_CREDENTIALS", str(tmp_path / "absent"))
    assert f"--credentials: {tmp_path}/absent: has no" in refusal(command, RIG)


def test_a_busy_scada_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        ports = ("--plant-port", free_port(), "--http-port", free_port())
        message = refusal("up", *ports, "--scada-port", busy.getsockname()[1])
    assert "choose another with --scada-port" in message


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--plant-user", "plc"), "go together"),
        (("--plant-user", "plc", "--plant-password-file", "absent"), "absent: cannot read it"),
        (("--plant-certificate", __file__), "not an X.509 certificate"),
        (("--plain-plant", "--plant-user", "plc"), "exclude --plain-plant"),
        (("--plain-plant",), "needs --plant-url"),
    ],
)
def test_a_login_to_the_plant_that_cannot_work(credentials, flags, message):
    assert message in refusal("up", "--credentials", credentials.folder, *flags)


def test_a_pinned_certificate_is_never_silently_ignored(credentials):
    pinned = ("--plant-certificate", credentials.plant.certificate_file)
    assert "need --credentials" in refusal("controller", RIG, *pinned)


def test_the_plant_is_reached_unencrypted_only_when_asked(credentials):
    pinned = PlantLogin(False, None, None, None).resolve(credentials).plant_certificate
    assert pinned == credentials.plant.certificate
    assert PlantLogin(True, None, None, None).resolve(credentials) is None


def test_a_name_that_the_certificate_lacks_is_pointed_out(credentials, caplog):
    warn_of_missing_name(Endpoint("0.0.0.0", 8000, "localhost"), credentials.https)
    assert not caplog.text
    warn_of_missing_name(Endpoint("0.0.0.0", 8000, "plant.example.org"), credentials.https)
    assert "does not hold the name plant.example.org" in caplog.text

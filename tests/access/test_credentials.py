import asyncio
import json
import pickle
import shutil
import subprocess
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.crypto.validator import CertificateValidator
from asyncua.crypto.validator import CertificateValidatorOptions as Checks

from reactor_core.access import CONTROLLER, Credentials, Role, User, certificates
from reactor_core.access.certificates import der, read_certificate
from reactor_core.errors import BadInputError
from tests.support.cli import cli
from tests.support.disk import full_disk
from tests.support.tools import require_program

ROOT = Path(__file__).parents[2]
FORMAT_1 = Path(__file__).parents[1] / "fixtures/credentials-1"


@pytest.fixture(scope="module")
def created(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access") / "credentials"
    outcome = cli("credentials", folder, "--name", "Plant.Example.org", "--name", "192.0.2.7")
    assert outcome.status == 0, outcome.err
    return folder, outcome.out


@pytest.fixture
def folder(created, tmp_path):
    return shutil.copytree(created[0], tmp_path / "credentials")


def secret(folder, user, kind):
    return (folder / "handouts" / user / kind).read_text().strip()


def certificate_of(folder, user):
    return der(read_certificate(folder / "handouts" / user / "certificate.pem"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_role_includes_those_below_it_and_no_other():
    included = {role: [other for other in Role if role.includes(other)] for role in Role}
    assert included == {
        "viewer": ["viewer"],
        "operator": ["viewer", "operator"],
        "engineer": ["viewer", "operator", "engineer"],
    }


@pytest.mark.parametrize("role", Role)
def test_a_user_is_known_by_token_password_or_certificate(folder, role):
    credentials, user = Credentials(folder), User(role.value, role)
    assert credentials.user_for_token(secret(folder, role, "token")) == user
    assert credentials.user_for_password(role, secret(folder, role, "password")) == user
    assert credentials.user_for_certificate(certificate_of(folder, role)) == user


def test_nothing_else_proves_a_user(folder):
    credentials = Credentials(folder)
    stored = json.loads((folder / "users.json").read_text())["users"]["engineer"]
    for token in ("", "\ud800", stored["token_sha256"], secret(folder, "engineer", "password")):
        assert credentials.user_for_token(token) is None
    assert credentials.user_for_password("engineer", secret(folder, "viewer", "password")) is None
    for certificate in (b"", b"junk", credentials.plant.certificate):
        assert credentials.user_for_certificate(certificate) is None
    assert credentials.user_for_certificate(credentials.controller.certificate) == CONTROLLER


def test_secrets_stand_only_in_the_handouts_and_only_the_owner_reads_anything(created):
    folder, printed = created
    kept = b"".join(raw for path, raw in contents(folder).items() if "handouts" not in path.parts)
    for user in Role:
        for kind in ("token", "password"):
            assert secret(folder, user, kind) not in kept.decode() + printed
    assert {path.stat().st_mode & 0o777 for path in [folder, *folder.rglob("*")]} == {0o600, 0o700}


def offered_to_git(repository):
    git = [require_program("git"), "-C", repository]
    subprocess.run([*git, "init", "-q"], check=True)
    return subprocess.check_output([*git, "add", "-A", "--dry-run"], text=True).splitlines()


def test_git_adds_nothing_of_a_credentials_folder(folder):
    (folder.parent / "notes").touch()
    assert offered_to_git(folder.parent) == ["add 'notes'"]


def test_an_older_folder_is_hidden_from_git_before_it_gets_a_new_secret(folder):
    (folder / ".gitignore").unlink()
    assert offered_to_git(folder.parent)
    assert cli("credentials", folder, "--add-user", "anna", "--role", "viewer").status == 0
    assert offered_to_git(folder.parent) == []


def sent_to_docker(context):
    """By Docker's rule: the last pattern that matches a file, or a folder above it, decides."""
    files = {file for file in context.rglob("*") if file.is_file()}
    sent = set(files)
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        if line and not line.startswith("#"):
            named = set(context.glob(line.removeprefix("!")))
            matched = {file for file in files if named & {file, *file.parents}}
            sent = sent | matched if line.startswith("!") else sent - matched
    return {str(file.relative_to(context)) for file in sent}


def test_the_image_gets_what_the_package_needs_and_no_secret(created, tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"pyproject.toml", "constraints.txt", project["project"]["readme"]}
    needed |= {f"{name}/part/file" for name in [*wheel["packages"], *wheel["force-include"]]}
    for name in needed:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for place in ("keys", ".any name", "configs/site"):
        shutil.copytree(created[0], tmp_path / place)
    others = sent_to_docker(tmp_path) ^ needed
    public = ("controller/certificate.pem", "https/certificate.pem", "plant/certificate.pem")
    assert others == {f"configs/site/{name}" for name in (".gitignore", *public)}


@pytest.mark.parametrize("flags", [(), ("--add-user", "anna", "--role", "viewer")])
def test_a_command_that_a_full_disk_stopped_can_be_given_again(folder, flags):
    folder = folder if flags else folder.with_name("new")
    with full_disk(after_bytes=200):
        assert "cannot write it" in cli("credentials", folder, *flags).err
    assert cli("credentials", folder, *flags).status == 0


def test_certificates_hold_every_name_and_last_for_years(folder):
    credentials = Credentials(folder)
    for identity in (credentials.plant, credentials.controller, credentials.https):
        assert {"plant.example.org", "192.0.2.7", "localhost", "127.0.0.1"} <= set(identity.hosts)
        expiry = read_certificate(identity.certificate_file).not_valid_after_utc
        assert expiry > datetime.now(UTC) + timedelta(days=9 * 365)
    assert credentials.plant.application_uri != credentials.controller.application_uri


@pytest.mark.parametrize("peer", [Checks.PEER_SERVER, Checks.PEER_CLIENT])
def test_asyncua_accepts_the_certificates(folder, peer):
    credentials, validator = Credentials(folder), CertificateValidator(Checks.EXT_VALIDATION | peer)
    for identity in (credentials.plant, credentials.controller):
        application = ua.ApplicationDescription(
            identity.application_uri, ApplicationType=ua.ApplicationType.ClientAndServer
        )
        asyncio.run(validator.validate(read_certificate(identity.certificate_file), application))


def test_users_come_and_go_while_a_service_runs(folder):
    running = Credentials(folder)
    assert cli("credentials", folder, "--add-user", "night.shift", "--role", "operator").status == 0
    token = secret(folder, "night.shift", "token")
    assert running.user_for_token(token) == User("night.shift", Role.OPERATOR)
    assert cli("credentials", folder, "--remove-user", "night.shift").status == 0
    assert running.user_for_token(token) is None
    assert not (folder / "handouts/night.shift").exists()


def test_a_broken_users_file_locks_no_one_out_of_a_running_service(folder, caplog):
    running = Credentials(folder)
    (folder / "users.json").write_text("{")
    assert running.user_for_token(secret(folder, "operator", "token")).name == "operator"
    assert "users.json: not valid JSON" in caplog.text


def test_a_user_may_bring_a_certificate_but_not_another_users(folder, tmp_path):
    own = tmp_path / "scada.der"
    own.write_bytes(Credentials(folder).plant.certificate)
    flags = ("--role", "viewer", "--certificate", own)
    assert cli("credentials", folder, "--add-user", "scada", *flags).status == 0
    assert Credentials(folder).user_for_certificate(own.read_bytes()).name == "scada"
    assert not (folder / "handouts/scada/key.pem").exists()
    assert "of 'scada' already" in cli("credentials", folder, "--add-user", "twin", *flags).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "never overwritten"),
        (("--name", "https://plant:8000"), "no scheme or port"),
        (("--name", "0.0.0.0"), "one machine's name"),
        (("--add-user", "Operator", "--role", "viewer"), "remove it first"),
        (("--add-user", "../up", "--role", "viewer"), "letters, digits"),
        (("--add-user", "controller", "--role", "viewer"), "reserved"),
        (("--add-user", "new"), "needs a --role"),
        (("--add-user", "new", "--role", "viewer", "--certificate", __file__), "not an X.509"),
        (("--role", "viewer"), "go with --add-user"),
        (("--remove-user", "operater"), "did you mean 'operator'"),
        (("--remove-user", "viewer", "--name", "plant"), "only one of"),
    ],
)
def test_a_refused_command_changes_nothing(folder, flags, message):
    before = contents(folder)
    outcome = cli("credentials", folder, *flags)
    assert (outcome.status, contents(folder)) == (2, before)
    assert message in outcome.err


def test_a_wrong_key_is_named(folder):
    shutil.copy(folder / "https/key.pem", folder / "plant/key.pem")
    with pytest.raises(BadInputError, match=r"plant/key\.pem: not the key of"):
        _ = Credentials(folder).plant


def test_an_expired_certificate_serves_neither_a_server_nor_a_user(folder, monkeypatch):
    running, operator = Credentials(folder), certificate_of(folder, "operator")
    assert running.user_for_certificate(operator)

    class Later(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + certificates.VALIDITY + timedelta(days=1)

    monkeypatch.setattr(certificates, "datetime", Later)
    assert running.user_for_certificate(operator) is None
    with pytest.raises(BadInputError, match="not today"):
        _ = running.https


def test_the_login_to_a_plant_travels_without_its_secrets(folder):
    (folder / "plant/key.pem").unlink()  # the controller's machine need not have it
    password = secret(folder, "operator", "password")
    login = Credentials(folder).plant_credentials(
        None, "plc", folder / "handouts/operator/password"
    )
    sent = pickle.dumps(login)
    assert password.encode() not in sent
    assert b"PRIVATE KEY" not in sent
    assert pickle.loads(sent).password() == password


def test_format_1_is_still_read():
    credentials, user = Credentials(FORMAT_1), User("night.shift", Role.OPERATOR)
    assert credentials.user_for_token("the fixture's token") == user
    assert credentials.user_for_password("night.shift", "the fixture's password") == user
    certificate = der(read_certificate(FORMAT_1 / "night.shift.pem"))
    assert credentials.user_for_certificate(certificate) == user


def test_a_later_format_is_refused(folder):
    (folder / "users.json").write_text('{"format": 2, "users": {}}')
    with pytest.raises(BadInputError, match="reads format 1, not 2"):
        Credentials(folder)

"""Creating a credentials folder, and adding and removing its users. Nothing is overwritten.

A user's secrets are written once, to `handouts/NAME/`, which no service reads: `token`,
`password`, `certificate.pem` and `key.pem`.
"""

import fcntl
import os
import secrets
import shutil
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from reactor_core.access.certificates import der, read_certificate, self_signed
from reactor_core.access.credentials import (
    CERTIFICATE_FILE,
    KEY_FILE,
    USERS_FILE,
    Credentials,
    read_users,
)
from reactor_core.access.users import Account, Role, UsersFile, check_user_name, digest
from reactor_core.errors import BadInputError, require_known
from reactor_core.files import filling
from reactor_core.system.network import LOOPBACK, check_host, is_host

_LOOPBACK_NAMES = ("localhost", LOOPBACK, "::1")


def handout_folder(folder: Path, name: str) -> Path:
    return folder / "handouts" / name


def create_credentials(folder: Path, hosts: Sequence[str] = ()) -> Credentials:
    """With one user for each role, named after it. This machine's own names are always included."""
    own = [name for name in [socket.gethostname().lower()] if is_host(name)]
    names = list(dict.fromkeys([*map(check_host, hosts), *own, *_LOOPBACK_NAMES]))
    with _writing(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _changing(folder), filling(folder):
        if any(folder.iterdir()):
            raise BadInputError(f"{folder}: is not empty, and credentials are never overwritten")
        _hide_from_git(folder)
        installation = secrets.token_hex(4)
        for part in ("plant", "controller", "https"):
            uri = None if part == "https" else f"urn:reactorloop:{part}:{installation}"
            _issue(folder / part, f"reactorloop {part} {installation}", names, uri)
        _write_users(folder, {role.value: _enrol(folder, role.value, role) for role in Role})
    return Credentials(folder)


def add_user(folder: Path, name: str, role: Role, certificate_file: Path | None = None) -> Path:
    """Returns the user's handout. With a certificate of the user's own, none is made."""
    check_user_name(name)
    certificate = read_certificate(certificate_file) if certificate_file else None
    read_users(folder)
    with _changing(folder):
        accounts = read_users(folder)
        if name.lower() in map(str.lower, accounts):
            raise BadInputError(f"{folder}: has a user {name!r}; remove it first to renew it")
        for other, account in accounts.items():
            if certificate and account.certificate_sha256 == digest(der(certificate)):
                raise BadInputError(f"{certificate_file}: is the certificate of {other!r} already")
        _hide_from_git(folder)
        handouts = handout_folder(folder, name).parent
        handouts.mkdir(mode=0o700, exist_ok=True)
        with filling(handouts):
            _write_users(folder, {**accounts, name: _enrol(folder, name, role, certificate)})
    return handout_folder(folder, name)


def remove_user(folder: Path, name: str) -> None:
    read_users(folder)
    with _changing(folder):
        accounts = read_users(folder)
        require_known("user", [name], accounts)
        _write_users(folder, {other: kept for other, kept in accounts.items() if other != name})
        if handout_folder(folder, name).exists():
            shutil.rmtree(handout_folder(folder, name))


def _hide_from_git(folder: Path) -> None:
    """From inside, so that it holds in any repository and under any name."""
    if not (ignore_file := folder / ".gitignore").exists():
        with filling(folder):
            _write_new(ignore_file, b"*\n")


def _enrol(
    folder: Path, name: str, role: Role, certificate: x509.Certificate | None = None
) -> Account:
    handout = handout_folder(folder, name)
    handout.parent.mkdir(mode=0o700, exist_ok=True)
    token, password = secrets.token_hex(32), secrets.token_hex(16)
    _write_new(handout / "token", f"{token}\n".encode())
    _write_new(handout / "password", f"{password}\n".encode())
    if certificate is None:
        certificate = _issue(handout, name, ["localhost"], f"urn:reactorloop:user:{name}")
    return Account(
        role=role,
        token_sha256=digest(token),
        password_sha256=digest(password),
        certificate_sha256=digest(der(certificate)),
    )


def _issue(place: Path, title: str, hosts: Sequence[str], uri: str | None) -> x509.Certificate:
    certificate, key = self_signed(title, hosts, uri)
    _write_new(place / KEY_FILE, key)
    _write_new(place / CERTIFICATE_FILE, certificate.public_bytes(Encoding.PEM))
    return certificate


def _write_users(folder: Path, accounts: Mapping[str, Account]) -> None:
    """Whole or not at all, since running services read it."""
    draft = folder / f".{USERS_FILE}.new"
    draft.unlink(missing_ok=True)
    text = UsersFile(format=1, users=dict(accounts)).model_dump_json(indent=2)
    _write_new(draft, f"{text}\n".encode())
    draft.replace(folder / USERS_FILE)


def _write_new(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _changing(folder: Path) -> Iterator[None]:
    """One change at a time, or an addition could undo a removal."""
    with _writing(folder):
        lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        place = error.filename or folder
        raise BadInputError(f"{place}: cannot write it: {error.strerror}") from None

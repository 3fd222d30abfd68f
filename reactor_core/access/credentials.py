"""A credentials folder as the services read it.

    users.json                            roles, and hashes of what proves each user
    plant/certificate.pem, key.pem        the emulator's OPC UA server
    controller/certificate.pem, key.pem   the controller's OPC UA server, and its client
    https/certificate.pem, key.pem        the controller's HTTP server

Each part is read when it is first needed, so a machine needs only its own service's keys.
"""

import hmac
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cryptography import x509

from reactor_core.access.certificates import Identity, der, is_current, read_certificate
from reactor_core.access.users import CONTROLLER, Account, User, UsersFile, digest
from reactor_core.errors import BadInputError
from reactor_core.files import load_json, read_text

USERS_FILE = "users.json"
CERTIFICATE_FILE = "certificate.pem"
KEY_FILE = "key.pem"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlantCredentials:
    """What the controller needs to log in to a secured plant. It holds no secret, and pickles."""

    identity: Identity
    plant_certificate: bytes
    """In DER. A server that shows any other is not the plant."""
    user: str | None = None
    """Without one, the controller's certificate alone says who it is."""
    password_file: Path | None = None

    def password(self) -> str | None:
        if self.password_file is None:
            return None
        return read_text(self.password_file).removesuffix("\n")


def read_users(folder: Path) -> dict[str, Account]:
    if not (folder / USERS_FILE).is_file():
        raise BadInputError(
            f"{folder}: has no readable {USERS_FILE}, so it is no credentials folder; "
            "`reactorloop credentials FOLDER` creates one"
        )
    return load_json(UsersFile, folder / USERS_FILE).users


class Credentials:
    """`Credentials(folder)` loads it; `issuing.create_credentials` makes one.

    Each `user_for_…` answers None for a stranger, and follows changes to the users' file.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._version = self._version_on_disk()
        self._accounts = read_users(folder)

    @cached_property
    def plant(self) -> Identity:
        return self._application("plant")

    @cached_property
    def controller(self) -> Identity:
        return self._application("controller")

    @cached_property
    def https(self) -> Identity:
        return self._identity("https")

    @cached_property
    def controller_certificate(self) -> bytes:
        """In DER, for the plant, which has no need of the key."""
        return der(read_certificate(self.folder / "controller" / CERTIFICATE_FILE))

    def plant_credentials(
        self,
        plant_certificate: Path | None = None,
        user: str | None = None,
        password_file: Path | None = None,
    ) -> PlantCredentials:
        """By default for the emulator that uses this folder."""
        pinned = read_certificate(plant_certificate or self.folder / "plant" / CERTIFICATE_FILE)
        login = PlantCredentials(
            self.controller, der(pinned), user, password_file and password_file.absolute()
        )
        login.password()  # an unreadable file is reported now, not at each attempt to connect
        return login

    def user_for_token(self, token: str) -> User | None:
        return self._find(digest(token), lambda account: account.token_sha256)

    def user_for_password(self, name: str, password: str) -> User | None:
        user = self._find(digest(password), lambda account: account.password_sha256)
        return user if user and user.name == name else None

    def user_for_certificate(self, certificate: bytes) -> User | None:
        """From DER. The caller must have seen proof that the peer holds its key."""
        if certificate == self.controller_certificate:
            user: User | None = CONTROLLER
        else:
            user = self._find(digest(certificate), lambda account: account.certificate_sha256)
        return user if user and is_current(x509.load_der_x509_certificate(certificate)) else None

    def _find(self, hashed: str, stored: Callable[[Account], str]) -> User | None:
        """Compares with every account in constant time, so that timing tells nothing."""
        self._follow_changes()
        matches = [
            User(name, account.role)
            for name, account in self._accounts.items()
            if hmac.compare_digest(hashed, stored(account))
        ]
        return matches[0] if matches else None

    def _follow_changes(self) -> None:
        version = self._version_on_disk()
        if version != self._version:
            try:
                self._accounts = read_users(self.folder)
            except BadInputError as error:
                # A slip in an editor must not lock operators out of a running plant.
                log.error("keeping the users as they were: %s", error)
            self._version = version  # last, or another thread could take the old users for new

    def _version_on_disk(self) -> tuple[int, ...] | None:
        try:
            status = (self.folder / USERS_FILE).stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns, status.st_size

    def _identity(self, part: str) -> Identity:
        return Identity.load(self.folder / part / CERTIFICATE_FILE, self.folder / part / KEY_FILE)

    def _application(self, part: str) -> Identity:
        identity = self._identity(part)
        if not identity.application_uri:
            raise BadInputError(
                f"{identity.certificate_file}: OPC UA needs an application URI among its subject "
                "alternative names"
            )
        return identity

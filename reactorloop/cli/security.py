"""From the services' flags to their credentials. Whatever is wrong shows before anything starts."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from reactor_core.access import Credentials, Identity, PlantCredentials
from reactor_core.errors import BadInputError, located
from reactor_core.system.network import Endpoint, is_loopback

log = logging.getLogger(__name__)


def load_credentials(folder: Path | None, host: str, insecure: bool) -> Credentials | None:
    """None only where a service may run without them."""
    if folder is not None:
        with located("--credentials"):
            return Credentials(folder)
    if not (is_loopback(host) or insecure):
        raise BadInputError(
            f"--host {host} would let anyone who can reach it operate the plant; add "
            "--credentials FOLDER (`reactorloop credentials FOLDER` creates one), or --insecure "
            "if that is what you want"
        )
    return None


def modbus_endpoint(endpoint: Endpoint, port: int | None, insecure: bool) -> Endpoint | None:
    """Where the emulator serves Modbus, if it does."""
    if port is None:
        return None
    if not (endpoint.is_loopback or insecure):
        raise BadInputError(
            f"Modbus has no login, so --modbus-port with --host {endpoint.host} would let anyone "
            "who can reach it operate the plant; add --insecure if that is what you want"
        )
    return replace(endpoint, port=port)


def warn_of_missing_name(endpoint: Endpoint, *identities: Identity) -> None:
    for identity in identities:
        if endpoint.public_host.lower() not in map(str.lower, identity.hosts):
            log.warning(
                "%s does not hold the name %s, so clients that use that name may refuse it",
                identity.certificate_file,
                endpoint.public_host,
            )


@dataclass(frozen=True)
class PlantLogin:
    """The flags that say how a controller with credentials reaches its plant."""

    plain_plant: bool
    plant_certificate: Path | None
    plant_user: str | None
    plant_password_file: Path | None

    def resolve(self, credentials: Credentials | None) -> PlantCredentials | None:
        details = (self.plant_certificate, self.plant_user, self.plant_password_file)
        if credentials is None or self.plain_plant:
            if any(detail is not None for detail in details):
                raise BadInputError(
                    "--plant-certificate, --plant-user and --plant-password-file are for a "
                    "secured plant: they need --credentials, and exclude --plain-plant"
                )
            return None
        if (self.plant_user is None) != (self.plant_password_file is None):
            raise BadInputError("--plant-user and --plant-password-file go together")
        return credentials.plant_credentials(*details)

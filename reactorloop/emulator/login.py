"""Who the bench is to an emulator that was started with credentials."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

from reactor_core.errors import BadInputError, located

if TYPE_CHECKING:
    from reactor_core.access import PlantCredentials

current_login: ContextVar["PlantCredentials | None"] = ContextVar("login", default=None)


@contextmanager
def logged_in(
    plant_url: str | None, login: str | Path | None, plant_certificate: str | Path | None
) -> Iterator[None]:
    """Sessions opened in the block use the handout in the folder `login`, if there is one."""
    if login is None and plant_certificate is not None:
        raise BadInputError("--plant-certificate needs --login")
    if login is not None and plant_url is None:
        raise BadInputError("--login needs --plant-url")
    token = current_login.set(None if login is None else _load(Path(login), plant_certificate))
    try:
        yield
    finally:
        current_login.reset(token)


def _load(handout: Path, plant_certificate: str | Path | None) -> "PlantCredentials":
    from reactor_core.access import Identity, PlantCredentials
    from reactor_core.access.certificates import der, read_certificate
    from reactor_core.access.credentials import CERTIFICATE_FILE, KEY_FILE

    with located("--login"):
        if not (handout / KEY_FILE).is_file():
            raise BadInputError(f"{handout} is not a user's handout, like FOLDER/handouts/engineer")
        identity = Identity.load(handout / CERTIFICATE_FILE, handout / KEY_FILE)
    if plant_certificate is None:
        handouts = handout.resolve().parent
        plant_certificate = handouts.parent / "plant" / CERTIFICATE_FILE
        if handouts.name != "handouts" or not plant_certificate.is_file():
            raise BadInputError(
                f"--login: {handout} is outside its credentials folder, so add "
                f"--plant-certificate with a copy of that folder's plant/{CERTIFICATE_FILE}"
            )
    with located("--plant-certificate"):
        return PlantCredentials(identity, der(read_certificate(Path(plant_certificate))))

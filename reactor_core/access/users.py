"""Roles, and the file that lists the users.

Tokens and passwords are never chosen by a person: each is at least 128 random bits. No list of
guesses finds one, so a plain SHA-256 protects it, and a login cannot stall a server as a slow
hash would.
"""

import hashlib
import re
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from pydantic import AfterValidator, Field

from reactor_core.errors import BadInputError, quote
from reactor_core.files import FormatVersion, Schema

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,39}")


class Role(StrEnum):
    """Each may do all that the one before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"

    def includes(self, needed: "Role") -> bool:
        """Compare roles with this: `<` would order them as words."""
        ranks = list(Role)
        return ranks.index(self) >= ranks.index(needed)


@dataclass(frozen=True)
class User:
    name: str
    role: Role


CONTROLLER = User("controller", Role.OPERATOR)
"""Who the controller is to its plant: it may move the inputs, but not touch the simulation."""
_RESERVED_NAMES = (CONTROLLER.name, "anonymous")


def check_user_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise BadInputError(
            "a user's name is up to 40 letters, digits and . _ @ -, and starts with a letter or "
            f"a digit, unlike {quote(name)}"
        )
    if name.lower() in _RESERVED_NAMES:
        raise BadInputError(f"the name {name!r} is reserved; choose another")
    return name


def digest(secret: str | bytes) -> str:
    raw = secret.encode(errors="surrogatepass") if isinstance(secret, str) else secret
    return hashlib.sha256(raw).hexdigest()


def _a_digest(text: str) -> str:
    # The value is not quoted: it may be a secret that was pasted in place of its hash.
    if not re.fullmatch("[0-9a-f]{64}", text):
        raise ValueError("must be a SHA-256 hash: 64 hexadecimal digits, in lower case")
    return text


Digest = Annotated[str, AfterValidator(_a_digest), Field(repr=False)]


class Account(Schema):
    role: Role
    token_sha256: Digest
    password_sha256: Digest
    certificate_sha256: Digest
    """Of the client certificate, in DER."""


class UsersFile(Schema):
    format: FormatVersion
    users: dict[Annotated[str, AfterValidator(check_user_name)], Account]

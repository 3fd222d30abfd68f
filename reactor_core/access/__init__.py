"""Who may do what, and the certificates by which servers and clients know each other."""

from reactor_core.access.certificates import Identity
from reactor_core.access.credentials import Credentials, PlantCredentials
from reactor_core.access.users import CONTROLLER, Role, User

__all__ = ["CONTROLLER", "Credentials", "Identity", "PlantCredentials", "Role", "User"]

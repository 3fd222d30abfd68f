"""Logging in to a secured server."""

from functools import cache
from typing import Any

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509 import load_der_x509_certificate

from reactor_core.access import Identity, PlantCredentials


def secure(client: Client, login: PlantCredentials) -> None:
    """Call before connecting. Only the holder of the plant's key can then answer."""
    client.application_uri = login.identity.application_uri
    policy: Any = SecurityPolicyBasic256Sha256(
        login.plant_certificate,
        load_der_x509_certificate(login.identity.certificate),
        _private_key(login.identity),
        ua.MessageSecurityMode.SignAndEncrypt,
    )
    client.security_policy = policy
    client.uaclient.set_security(policy)
    if login.user is not None:
        client.set_user(login.user)
        client.set_password(login.password() or "")


@cache
def _private_key(identity: Identity) -> Any:
    """Loading checks the key, which at each attempt to reconnect would delay other loops."""
    return load_pem_private_key(identity.key_file.read_bytes(), password=None)

"""Logging in to a secured server."""

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties

from reactor_core.access import PlantCredentials


async def secure(client: Client, login: PlantCredentials) -> None:
    """Call before connecting. The server's list of endpoints is never asked for, or believed."""
    client.application_uri = login.identity.application_uri
    await client.set_security(
        SecurityPolicyBasic256Sha256,
        CertProperties(login.identity.certificate, "der"),
        CertProperties(login.identity.key_file, "pem"),
        server_certificate=CertProperties(login.plant_certificate, "der"),
        mode=ua.MessageSecurityMode.SignAndEncrypt,
    )
    if login.user is not None:
        client.set_user(login.user)
        client.set_password(login.password() or "")

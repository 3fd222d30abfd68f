"""Self-signed certificates: making them, and reading them with errors that name the file."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from reactor_core.errors import BadInputError
from reactor_core.files import MAX_FILE_BYTES

VALIDITY = timedelta(days=3653)
_CLOCK_SKEW = timedelta(days=1)
_KEY_BITS = 2048


@dataclass(frozen=True)
class Identity:
    """A certificate and its private key, checked against each other. It holds no secret."""

    certificate_file: Path
    key_file: Path
    certificate: bytes
    """In DER, as OPC UA sends it."""
    application_uri: str
    """Empty if the certificate names none, as one for HTTPS need not."""
    hosts: tuple[str, ...]
    """The names and addresses that the certificate holds."""

    @classmethod
    def load(cls, certificate_file: Path, key_file: Path) -> Self:
        certificate = read_certificate(certificate_file)
        try:
            key = serialization.load_pem_private_key(_read(key_file), password=None)
        except BadInputError:
            raise
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise BadInputError(f"{key_file}: not a private key in PEM, unencrypted") from None
        if key.public_key() != certificate.public_key():
            raise BadInputError(f"{key_file}: not the key of {certificate_file}")
        try:
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        except x509.ExtensionNotFound:
            raise BadInputError(f"{certificate_file}: has no subject alternative name") from None
        uris = names.value.get_values_for_type(x509.UniformResourceIdentifier)
        addresses = map(str, names.value.get_values_for_type(x509.IPAddress))
        hosts = (*names.value.get_values_for_type(x509.DNSName), *addresses)
        return cls(certificate_file, key_file, der(certificate), uris[0] if uris else "", hosts)


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.DER)


def read_certificate(path: Path) -> x509.Certificate:
    """From PEM or DER. One that is not valid today is refused."""
    raw = _read(path)
    load = (
        x509.load_pem_x509_certificate if b"-----BEGIN" in raw else x509.load_der_x509_certificate
    )
    try:
        certificate = load(raw)
    except ValueError:
        raise BadInputError(f"{path}: not an X.509 certificate in PEM or DER") from None
    if not is_current(certificate):
        first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        raise BadInputError(f"{path}: valid from {first:%Y-%m-%d} to {last:%Y-%m-%d}, not today")
    return certificate


def is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise BadInputError(f"{path}: cannot read it: {error.strerror}") from None


def self_signed(
    title: str, hosts: Sequence[str], application_uri: str | None
) -> tuple[x509.Certificate, bytes]:
    """A certificate and its key in PEM: for OPC UA (Part 6, 6.2) given a URI, else for HTTPS."""
    is_opcua = application_uri is not None
    key = rsa.generate_private_key(public_exponent=65537, key_size=_KEY_BITS)
    public = key.public_key()
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "reactorloop"),
            x509.NameAttribute(NameOID.COMMON_NAME, title),
        ]
    )
    names = [_general_name(host) for host in hosts]
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH]
    if application_uri is not None:
        names.insert(0, x509.UniformResourceIdentifier(application_uri))
        purposes.append(ExtendedKeyUsageOID.CLIENT_AUTH)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_encipherment=True,
        content_commitment=is_opcua,
        data_encipherment=is_opcua,
        key_cert_sign=is_opcua,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(public)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + VALIDITY)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
    plain = serialization.NoEncryption()
    return certificate, key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, plain)


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)

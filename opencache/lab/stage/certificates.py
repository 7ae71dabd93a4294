"""Throw-away self-signed certificates, for trying things out."""

import datetime
import ipaddress
import os
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from opencache.errors import UserError

LIFETIME = datetime.timedelta(days=30)
CLOCK_SKEW = datetime.timedelta(hours=1)


def self_signed(hosts: Sequence[str]) -> tuple[bytes, bytes]:
    """A certificate and its key, as PEM. It is no authority: trusting it trusts only `hosts`."""
    key = ec.generate_private_key(ec.SECP256R1())
    serial = x509.random_serial_number()
    # Clients look an issuer up by name, so certificates that share a CA file need their own.
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"OpenCache throw-away {serial:x}")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), serial)
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectAlternativeName(map(_general_name, hosts)), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return certificate.public_bytes(pem), private


def write_certificate(hosts: Sequence[str], stem: Path) -> tuple[Path, Path]:
    """Write STEM.pem and STEM.key, both or neither. An existing file is never replaced."""
    paths = Path(f"{stem}.pem"), Path(f"{stem}.key")
    created: list[Path] = []
    for path, content, mode in zip(paths, self_signed(hosts), (0o644, 0o600), strict=True):
        try:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                created.append(path)
                file.write(content)
        except OSError as error:
            for ours in created:
                ours.unlink()
            if isinstance(error, FileExistsError):
                raise UserError(
                    f"{path}: already exists; remove it or choose another name"
                ) from None
            raise UserError(f"{path}: cannot be written: {error.strerror}") from None
    return paths


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        return x509.DNSName(host)

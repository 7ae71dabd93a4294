"""A certificate and its key, checked and ready to serve."""

import ipaddress
import os
import ssl
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from opencache.config.provider import TlsSettings
from opencache.config.section import BadValue
from opencache.errors import UserError
from opencache.node.resumption import set_ticket_keys
from opencache.node.snapshot import Snapshot


@dataclass(frozen=True)
class Certificate:
    context: ssl.SSLContext
    names: frozenset[str]
    expires: float

    def covers(self, host: str) -> bool:
        return host in self.names or f"*.{host.partition('.')[2]}" in self.names


def load_certificate(snapshot: Snapshot, tls: TlsSettings, http2: bool) -> Certificate:
    """Raises BadValue."""
    try:
        leaf = x509.load_pem_x509_certificates(_read(snapshot, tls.certificate, "certificate"))[0]
        names, public_key = _names_in(leaf), leaf.public_key()
    except BadValue:
        raise
    except (ValueError, UnsupportedAlgorithm):
        raise BadValue(("certificate",), f"{tls.certificate} is not a PEM certificate") from None
    pem = _read(snapshot, tls.key, "key")
    try:
        key = load_pem_private_key(pem, None, unsafe_skip_rsa_key_validation=True)
    except TypeError:
        raise BadValue(("key",), f"{tls.key} has a passphrase; remove it") from None
    except (ValueError, UnsupportedAlgorithm):
        raise BadValue(("key",), f"{tls.key} is not a PEM private key") from None
    if key.public_key() != public_key:
        raise BadValue(("key",), f"{tls.key} does not match the certificate {tls.certificate}")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["h2", "http/1.1"] if http2 else ["http/1.1"])
    try:
        with snapshot.as_file(tls.certificate) as chain, snapshot.as_file(tls.key) as key_file:
            context.load_cert_chain(chain, key_file)
    except OSError as error:
        cause = getattr(error, "reason", None) or "save both files as plain ASCII"
        raise BadValue(("certificate",), f"OpenSSL refuses it or its key: {cause}") from None
    if snapshot.is_a_copy:
        set_ticket_keys(context, snapshot.ticket_seed + os.fsencode(tls.certificate))
    return Certificate(context, names, leaf.not_valid_after_utc.timestamp())


def load_trust(snapshot: Snapshot, path: Path, and_the_systems: bool) -> ssl.SSLContext:
    """Verifies a server by these certificates. Raises UserError."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if and_the_systems:
        context.load_default_certs()
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    pem = snapshot.read(path).encode("ascii", errors="ignore").decode()
    try:
        context.load_verify_locations(cadata=pem)
    except (ssl.SSLError, ValueError):
        raise UserError(f"{path} holds no PEM certificate") from None
    return context


def _read(snapshot: Snapshot, path: Path, key: str) -> bytes:
    try:
        return snapshot.read(path).encode()
    except UserError as error:
        raise BadValue((key,), str(error)) from None


def _names_in(leaf: x509.Certificate) -> frozenset[str]:
    try:
        listed = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return frozenset()
    addresses = listed.get_values_for_type(x509.IPAddress)
    return frozenset(
        [name.lower().removesuffix(".") for name in listed.get_values_for_type(x509.DNSName)]
        + [f"[{a}]" if isinstance(a, ipaddress.IPv6Address) else str(a) for a in addresses]
    )

"""Where the broker is, and how to be let in."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from hopweave.errors import HopweaveError
from hopweave.service.address import Address, is_host

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    """Neither `str` nor `repr` shows the password."""

    address: Address
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def parse(
        cls,
        url: str,
        *,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
    ) -> "Broker":
        try:
            parts = urlsplit(url.strip())
            address = Address(parts.hostname or "", parts.port or _PORTS[parts.scheme])
            # A bare / ? or # in a password would make a part of it pass for the host or port.
            stray = parts.path.strip("/") or parts.query or parts.fragment
            valid = parts.scheme in _PORTS and is_host(address.host) and not stray
        except (ValueError, KeyError):
            valid = False
        if not valid:
            raise HopweaveError(
                "the broker's URL must be mqtt://HOST:PORT or mqtts://HOST:PORT, "
                "with any USER:PASSWORD@ percent-encoded"
            )
        if parts.scheme == "mqtt" and (ca_file or cert_file or key_file):
            raise HopweaveError("certificates need a broker URL that starts with mqtts://")
        return cls(
            address,
            unquote(parts.username) if parts.username else None,
            unquote(parts.password) if parts.password else None,
            _tls_context(ca_file, cert_file, key_file) if parts.scheme == "mqtts" else None,
        )

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def explain(error: ssl.SSLError) -> str | None:
    """What to do about a failure of TLS, or None if trying again may be enough."""
    if isinstance(error, ssl.SSLCertVerificationError):
        problem = error.verify_message.rstrip(".")
        if "mismatch" in problem:
            advice = "use a host that the certificate names, or add this one to its subjectAltName"
        elif "expired" in problem or "not yet valid" in problem:
            advice = "check this machine's clock, and the dates of the certificate and of its CA"
        else:
            advice = "give the certificate of the CA that signed it with --ca-file"
        return f"its certificate is not trusted ({problem}): {advice}"
    reason = getattr(error, "reason", None) or ""
    if "ALERT" in reason and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason):
        return f"it wants a client certificate that it trusts ({reason}): check --cert-file"
    return None


def _tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not cert:
        raise HopweaveError("a key file needs its certificate: give --cert-file too")
    reading = str(ca)
    try:
        context = ssl.create_default_context(cafile=ca)
        if ca:
            # From Python 3.13 on, this flag rejects a CA without the keyUsage extension, as
            # Mosquitto's manual makes it. The chain, the dates and the host are still checked.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if cert:
            reading = f"{cert} and {key}" if key else str(cert)
            context.load_cert_chain(cert, key)
    except OSError as error:
        raise HopweaveError(f"cannot load {reading}: {error.strerror or error}") from error
    return context

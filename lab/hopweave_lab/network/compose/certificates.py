"""The lab's own certificate authority."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from hopweave.errors import HopweaveError

_NAME = "Hopweave lab"
_LIFETIME = timedelta(days=3650)
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


class Authority:
    """It is made once in its folder, so that clients who trust it go on doing so."""

    def __init__(self, folder: Path) -> None:
        self._certificate, key_file = folder / "ca.crt", folder / "ca.key"
        if not (self._certificate.exists() and key_file.exists()):
            self._key = key = ec.generate_private_key(ec.SECP256R1())
            own = self._draft(_NAME, key, ca=True).add_extension(_SIGNS_CERTIFICATES, True)
            self._save(own, key, folder / "ca")
            key_file.chmod(0o600)
        try:
            loaded = serialization.load_pem_private_key(key_file.read_bytes(), None)
        except (ValueError, TypeError):
            loaded = None
        if not isinstance(loaded, ec.EllipticCurvePrivateKey):
            raise HopweaveError(f"{key_file} is not the lab's key: delete it to get a new one")
        self._key = loaded

    def trust(self, folder: Path) -> None:
        (folder / "ca.crt").write_bytes(self._certificate.read_bytes())

    def issue(self, name: str, folder: Path, *, server: bool) -> None:
        """Write `tls.crt` and `tls.key`. A server's is also good for its port on loopback."""
        key = ec.generate_private_key(ec.SECP256R1())
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if server else ExtendedKeyUsageOID.CLIENT_AUTH
        draft = self._draft(name, key).add_extension(x509.ExtendedKeyUsage([purpose]), False)
        if server:
            loopback = x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
            names = x509.SubjectAlternativeName([x509.DNSName(name), *loopback])
            draft = draft.add_extension(names, False)
        self._save(draft, key, folder / "tls")

    def _draft(
        self, name: str, key: ec.EllipticCurvePrivateKey, *, ca: bool = False
    ) -> x509.CertificateBuilder:
        subject, issuer = (
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)]) for text in (name, _NAME)
        )
        since = datetime.now(UTC) - timedelta(days=1)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(since)
            .not_valid_after(since + _LIFETIME)
            .add_extension(x509.BasicConstraints(ca=ca, path_length=None), True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(signer, False)
        )

    def _save(
        self, draft: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey, stem: Path
    ) -> None:
        pem = serialization.Encoding.PEM
        form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        stem.with_suffix(".key").write_bytes(key.private_bytes(pem, *form))
        stem.with_suffix(".crt").write_bytes(
            draft.sign(self._key, hashes.SHA256()).public_bytes(pem)
        )

"""Where the nodes are, and how to be let in."""

import ipaddress
import os
import re
import ssl
from collections.abc import Sequence
from pathlib import Path

import grpc

from ._errors import Disposition, Error

ADDRESS = re.compile(r"(?:(https?)://)?(\[[0-9a-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?/?", re.IGNORECASE)
CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)

SETTINGS: list[tuple[str, int | str]] = [
    ("grpc.max_receive_message_length", -1),
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 6000),
    ("grpc.http2.ping_timeout_ms", 6000),
    ("grpc.http2.max_pings_without_data", 0),
    # Channels that shared a connection would share its pause after a failure too.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def authorities(ca: str) -> list[str]:
    """`ca` is a path, or PEM text, as a node gives it to the programs that it starts."""
    try:
        text = ca if CERTIFICATE.match(ca) else Path(ca).read_text("ascii", "ignore")
    except OSError as error:
        text, ca = "", f"{ca} ({error.strerror})"
    if not (found := CERTIFICATE.findall(text)):
        cure = "give a file with what `trunkline ca` prints"
        raise Error(Disposition.NOT_PERMITTED, f"there is no certificate in {ca}; {cure}")
    return found


class Options:
    def __init__(
        self,
        servers: str | Sequence[str] | None,
        token: str | None,
        ca: str | os.PathLike[str] | None,
    ) -> None:
        servers = servers or os.environ.get("TRUNKLINE_SERVER") or "127.0.0.1:7400"
        listed = servers.split(",") if isinstance(servers, str) else servers
        self.servers = [server.strip() for server in listed if server.strip()] or [""]
        for server in self.servers:
            if not ADDRESS.fullmatch(server):
                cure = "write host:port, such as 127.0.0.1:7400"
                raise Error(Disposition.BAD_HOST, f"{server!r} is not a server's address; {cure}")
        token = (token or os.environ.get("TRUNKLINE_TOKEN", "")).strip()
        if not re.fullmatch("[!-~]*", token):
            cure = "copy it again"
            raise Error(Disposition.NOT_PERMITTED, f"no token has such characters; {cure}")
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        ca = ca or os.environ.get("TRUNKLINE_CA")
        self.authorities = authorities(os.fspath(ca)) if ca else []

    def channel(self, server: str) -> grpc.aio.Channel:
        """Loopback gets plain text, and all else TLS, unless the address has a scheme."""
        parts = ADDRESS.fullmatch(server)
        assert parts is not None
        scheme, host, port = parts.groups()
        target = f"dns:///{host}:{port or 7400}"
        if scheme.lower() == "http" if scheme else is_loopback(host):
            return grpc.aio.insecure_channel(target, SETTINGS)
        # A cluster's authority vouches for its nodes alike, and a site's for each by its name.
        names = [b"Trunkline cluster " in ssl.PEM_cert_to_DER_cert(pem) for pem in self.authorities]
        alike = [("grpc.ssl_target_name_override", "trunkline")] if names and all(names) else []
        trusted = grpc.ssl_channel_credentials("\n".join(self.authorities).encode() or None)
        return grpc.aio.secure_channel(target, trusted, [*SETTINGS, *alike])

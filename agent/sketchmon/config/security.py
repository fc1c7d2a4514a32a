"""Who may talk to a server, and how a client proves who it is. A section gains these keys by inheriting them."""

from typing import Annotated

from msgspec import Meta

from sketchmon.config.values import Section, SettingError

FileName = Annotated[str, Meta(min_length=1)]


class _Credentials(Section, frozen=True, kw_only=True):
    token_file: FileName | None = None
    cert_file: FileName | None = None
    key_file: FileName | None = None  # unless cert_file holds the key too

    def __post_init__(self) -> None:
        if self.key_file and not self.cert_file:
            raise SettingError("key_file", 'needs "cert_file" too')


class ServerSecurity(_Credentials, frozen=True, kw_only=True):
    """With both a token and client certificates, a request needs both."""

    client_ca_file: FileName | None = None
    allowed_hosts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.client_ca_file and not self.cert_file:
            raise SettingError("client_ca_file", 'needs "cert_file" too, since client certificates are a part of TLS')

    @property
    def authenticates(self) -> bool:
        return bool(self.token_file or self.client_ca_file)


class ClientSecurity(_Credentials, frozen=True, kw_only=True):
    ca_file: FileName | None = None  # in place of the system's authorities

"""Which MQTT broker and topic a URL names, and what the environment adds to it."""

import os
import re
import ssl
from dataclasses import dataclass, field
from typing import NoReturn

from cbdsbl.errors import SetupError

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_NAME = r"[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*\.?"
_AUTHORITY = re.compile(rf"(?:\[([0-9a-f:.]+)\]|({_NAME}))(?::([0-9]{{1,5}}))?")
_FORM = "Write mqtt://HOST[:PORT]/TOPIC, or mqtts:// for TLS."


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


@dataclass(frozen=True)
class Login:
    username: str | None
    password: str | None = field(repr=False)


def setting(name: str) -> str | None:
    return os.environ.get(f"CBDSBL_MQTT_{name}") or None


def parse_url(url: str, option: str) -> tuple[Broker, str]:
    """The topic is taken as written, `#` too. No error repeats the URL: it may hold a password."""
    scheme, _, rest = url.partition("://")
    authority, _, topic = rest.partition("/")
    if "@" in authority:
        raise SetupError(
            f"{option} holds a user name or password, which other users of this machine can read. "
            "Take them out, and set CBDSBL_MQTT_USERNAME and CBDSBL_MQTT_PASSWORD."
        )
    if scheme.lower() not in _PORTS:
        raise SetupError(f"{option} is a URL of an unknown kind. {_FORM}")
    found = _AUTHORITY.fullmatch(authority.lower())
    port = int(found[3] or _PORTS[scheme.lower()]) if found else 0
    if not found or not 0 < port < 2**16:
        raise SetupError(f"{option} has no valid host and port. {_FORM}")
    if not topic:
        raise SetupError(f"{option} names no topic. {_FORM}")
    return Broker(found[1] or found[2], port, scheme.lower() == "mqtts"), topic


def unshared(topic: str) -> str:
    """The filter within a shared subscription, $share/GROUP/FILTER, or EMQX's other forms."""
    return re.sub(r"^\$(share/[^/]+|queue|exclusive)/", "", topic)


def read_login() -> Login:
    username, password = setting("USERNAME"), setting("PASSWORD")
    if password and not username:
        raise SetupError("CBDSBL_MQTT_PASSWORD needs a user name. Set CBDSBL_MQTT_USERNAME too.")
    return Login(username, password)


def read_tls() -> ssl.SSLContext:
    """Checks the broker's certificate and name, against the system's authorities by default."""

    def locked() -> NoReturn:  # or OpenSSL would ask at the terminal
        raise SetupError("The MQTT client's key is encrypted. Decrypt it with `openssl pkey`.")

    authority, certificate, key = setting("CA_FILE"), setting("CERT_FILE"), setting("KEY_FILE")
    if key and not certificate:
        raise SetupError("CBDSBL_MQTT_KEY_FILE needs a certificate. Set CBDSBL_MQTT_CERT_FILE too.")
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise SetupError(
            f"Cannot use {authority}: {error.strerror}. Set CBDSBL_MQTT_CA_FILE to a PEM file "
            "with the certificate of the broker's authority."
        ) from None
    if authority:  # Python 3.13 asks for extensions that Mosquitto's recipe leaves out
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    try:
        if certificate:
            context.load_cert_chain(certificate, key, locked)
    except OSError as error:
        raise SetupError(
            f"Cannot use {certificate} with the key in {key or 'it'}: {error.strerror}. Set "
            "CBDSBL_MQTT_CERT_FILE and CBDSBL_MQTT_KEY_FILE to a matching pair of PEM files."
        ) from None
    return context

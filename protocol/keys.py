"""CURVE keys. A bundle holds one member's secret key and the public keys that it must know."""

import json
import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from unicodedata import normalize

import zmq

from cbdsbl.errors import SetupError
from cbdsbl.protocol.addresses import Address

KEY_FORMAT = 1
KEY_LENGTH = 40  # characters of Z85


@dataclass(frozen=True)
class Bundle:
    """Keys are Z85 text. A site's node and bridge share one bundle."""

    site: str | None  # None for the coordinator
    public: str
    secret: str = field(repr=False)
    coordinator: str
    sites: dict[str, str]  # its own and its neighbours'; for the coordinator, everyone's

    def sites_by_key(self) -> dict[str, str]:
        """Whom its holder admits. The coordinator's own key stands for no site."""
        return {key: site for site, key in self.sites.items()} | {self.public: self.site or ""}

    def knowing(self, sites: Mapping[str, str]) -> "Bundle":
        """With these public keys for other sites, in place of those that it was made with."""
        own = {} if self.site is None else {self.site: self.public}
        return replace(self, sites={**sites, **own})

    def public_key_of(self, site: str | None) -> str:
        if site is not None and site not in self.sites:
            raise SetupError(
                f"The key bundle has no key for site {site}. Run `cbdsbl keys` again on the "
                "topology in use, and hand out the new bundles."
            )
        return self.coordinator if site is None else self.sites[site]


@dataclass(frozen=True)
class Security:
    """How links are protected: by keys, by staying on loopback, or knowingly not at all."""

    bundle: Bundle | None = None
    insecure: bool = False

    def allow(self, address: Address) -> None:
        if self.bundle is None and not self.insecure and not address.is_loopback:
            raise SetupError(
                f"{address} is not a loopback address, and no keys were given. Make keys with "
                "`cbdsbl keys` and pass --keys FILE, or pass --insecure to send plain text."
            )


def is_key(text: str) -> bool:
    try:
        return len(text.encode()) == KEY_LENGTH and bool(zmq.curve_public(text.encode()))
    except (ValueError, zmq.ZMQError):
        return False


def load_security(path: str | Path | None, site: str | None, insecure: bool) -> Security:
    """Read the bundle, which must be that of `site`, or the coordinator's for None."""
    if path is None:
        return Security(None, insecure)
    bundle = read_bundle(Path(path))
    if bundle.site != site:
        owner, wanted = (f"site {who}" if who else "the coordinator" for who in (bundle.site, site))
        raise SetupError(f"{path} is the key of {owner}. Pass the bundle made for {wanted}.")
    return Security(bundle, insecure)


def make_bundles(neighbours: Mapping[str, Iterable[str]]) -> list[Bundle]:
    """The coordinator's bundle, and then one per site."""
    public, secret = _key_pair()
    return revise_bundles(Bundle(None, public, secret, public, {}), neighbours)


def revise_bundles(
    hub: Bundle, neighbours: Mapping[str, Iterable[str]], rotate: Collection[str] = ()
) -> list[Bundle]:
    """The coordinator's bundle for these sites, and then one for each that is new or rotated."""
    fresh = {site: _key_pair() for site in neighbours if site in rotate or site not in hub.sites}
    keys = {site: fresh[site][0] if site in fresh else hub.sites[site] for site in neighbours}
    bundles = [replace(hub, sites=keys)]
    for site, (public, secret) in fresh.items():
        known = {other: keys[other] for other in [site, *neighbours[site]]}
        bundles.append(Bundle(site, public, secret, hub.public, known))
    return bundles


def _key_pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def bundle_path(folder: Path, site: str | None) -> Path:
    return folder / "coordinator.key" if site is None else folder / "sites" / f"{site}.key"


def write_bundle(path: Path, bundle: Bundle) -> None:
    """The file is private from the moment that it exists, and is never overwritten."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        json.dump({"version": KEY_FORMAT, **asdict(bundle)}, file, indent=1)
        file.flush()
        os.fsync(descriptor)


def replace_bundle(path: Path, bundle: Bundle) -> None:
    """A reader sees the old file or the new one. Whoever could read the old one still can."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        write_bundle(draft, bundle)
        with suppress(FileNotFoundError, PermissionError, AttributeError):  # Windows has no chown
            old = path.stat()
            os.chown(draft, old.st_uid, old.st_gid)
            draft.chmod(old.st_mode & 0o660)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_bundle(path: Path) -> Bundle:
    remedy = "Pass a file that `cbdsbl keys` wrote."
    try:
        fields = json.loads(path.read_bytes())
        if fields.pop("version") != KEY_FORMAT:
            raise SetupError(f"{path} was written by a newer cbdsbl. Upgrade this machine.")
        # The first release kept an accent as it was spelt; ids now have one spelling.
        fields["site"] = fields["site"] and normalize("NFC", fields["site"])
        fields["sites"] = {normalize("NFC", site): key for site, key in fields["sites"].items()}
        bundle = Bundle(**fields)
        keys = [bundle.secret, bundle.coordinator, *bundle.sites.values()]
        derived = [zmq.curve_public(key.encode()).decode() for key in keys]
    except OSError as error:
        raise SetupError(f"Cannot read the key bundle {path}: {error.strerror}. {remedy}") from None
    except SetupError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, zmq.ZMQError):
        raise SetupError(f"{path} is not a key bundle. {remedy}") from None
    if derived[0] != bundle.public:
        raise SetupError(f"The secret and public keys in {path} do not match. {remedy}")
    return bundle

"""Images for tests and benchmarks, made from Debian's packages and wheels, with no registry."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from testbed import release

ROOT = Path(__file__).parents[1]
KEPT = ROOT / ".venv-docker"  # what was downloaded, for the next run


class Images(NamedTuple):
    tag: str

    def named(self, kind: str) -> str:
        """One of base, broker and today, or a released commit."""
        return f"cbdsbl-test-{kind}:{self.tag}"


def run(*command: object, text: str | None = None, env: dict[str, str] | None = None) -> str:
    words = list(map(str, command))
    done = subprocess.run(words, input=text, env=env, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return done.stdout


def engine_answers() -> bool:
    if not shutil.which("docker"):
        return False
    return subprocess.run(["docker", "info"], capture_output=True).returncode == 0


def compose_command() -> list[str]:
    """COMPOSE if that is set; else Compose v2 from conda-forge; else what is installed."""
    if chosen := os.environ.get("COMPOSE"):
        return chosen.split()
    folder = KEPT / "compose"
    if not folder.exists() and shutil.which("micromamba"):
        run("micromamba", "create", "-y", "-p", folder, "-c", "conda-forge", "docker-compose=2")
    if fetched := next(filter(Path.is_file, sorted(folder.rglob("docker-compose"))), None):
        return [str(fetched)]
    plugin = subprocess.run(["docker", "compose", "version"], capture_output=True)
    return ["docker-compose"] if plugin.returncode else ["docker", "compose"]


def copy_source(folder: Path) -> None:
    """What a clone holds, and the wheels for a build with no network."""
    listed = run("git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    shutil.copytree(KEPT / "wheels", folder / "wheels")


@contextmanager
def built() -> Iterator[Images]:
    """The images, which are removed afterwards. With TEST_IMAGES=TAG, they stay for reuse."""
    kept = os.environ.get("TEST_IMAGES")
    images = Images(kept or os.urandom(4).hex())
    try:
        if not _exists(images.named("today")):
            _build(images)
        yield images
    finally:
        names = map(images.named, (*release.COMMITS, "today", "broker", "base"))
        for name in [] if kept else filter(_exists, names):
            run("docker", "rmi", name)
        if not kept:  # the build's first stage has no name
            run("docker", "image", "prune", "--force", f"--filter=label=cbdsbl-test={images.tag}")


def released(images: Images, commit: str) -> str:
    """Today's image with a release's package instead, as its Dockerfile needs a registry."""
    with tempfile.TemporaryDirectory() as name:
        release.extract(commit, source := Path(name, "source"))
        pip = sys.executable, "-m", "pip"
        run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", name, source)
        shutil.rmtree(source)
        Path(name, "Dockerfile").write_text(
            f"FROM {images.named('today')}\nUSER 0\nCOPY *.whl /tmp/\n"
            "RUN pip install --no-index --no-deps --force-reinstall /tmp/*.whl\nUSER 1000:1000\n"
        )
        run("docker", "build", "--force-rm", "--network=none", "-t", images.named(commit), name)
    return images.named(commit)


def _exists(image: str) -> bool:
    return bool(run("docker", "images", "--quiet", image))


def _download() -> tuple[Path, list[str]]:
    """The base's archive, and the command for Compose."""
    KEPT.mkdir(exist_ok=True)
    with ThreadPoolExecutor() as pool:
        archive, compose = pool.submit(_debian), pool.submit(compose_command)
        _download_wheels()
        return archive.result(), compose.result()


def _build(images: Images) -> None:
    archive, compose = _download()
    base, path = images.named("base"), "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin"
    label = f"LABEL cbdsbl-test={images.tag}"
    run("docker", "import", "--change", path, "--change", label, archive, base)
    broker = (
        f"FROM {base}\nRUN install -d -o mosquitto /mosquitto/data\n"
        'CMD ["mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]\n'
    )
    run("docker", "build", "--force-rm", "--tag", images.named("broker"), "-", text=broker)
    with tempfile.TemporaryDirectory() as source:
        copy_source(Path(source))
        chosen = {"CBDSBL_BASE": base, "CBDSBL_IMAGE": images.named("today")}
        # The engine's own builder, which needs no plugin and leaves no cache behind.
        environment = {**os.environ, **chosen, "DOCKER_BUILDKIT": "0"}
        run(*compose, "-f", Path(source, "compose.yaml"), "build", "setup", env=environment)


def _debian() -> Path:
    """An archive of this machine's release of Debian, from its mirror, with Python and a broker."""
    suite = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    if (archive := KEPT / f"{suite}.tar").exists():
        return archive
    wanted = "Origin: Debian", f"Codename: {suite}"
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()
    if not mirrors or not shutil.which("debootstrap") or os.geteuid():
        raise RuntimeError(
            "The base image needs root on Debian, after `apt-get update` and "
            "`apt-get install debootstrap`."
        )
    with tempfile.TemporaryDirectory(dir=KEPT) as name:
        root, partial = Path(name, "root"), Path(name, "root.tar")
        options = "--variant=minbase", "--include=python3-venv,mosquitto"
        # In its own namespace, so that no mount outlives a failure.
        run("unshare", "--mount", "debootstrap", *options, suite, root, mirrors[0])
        unused = "var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale", "dev/*"
        run("tar", "-cf", partial, *(f"--exclude=./{path}" for path in unused), "-C", root, ".")
        partial.rename(archive)
    return archive


def _download_wheels() -> None:
    """For the system's Python, which is also the base's."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    needs = project["project"]["dependencies"] + project["project"]["optional-dependencies"]["mqtt"]
    version = run("/usr/bin/python3", "-c", "import sys; print(*sys.version_info[:2], sep='.')")
    options = "--only-binary=:all:", "--python-version", version.strip(), "--dest", KEPT / "wheels"
    pip = sys.executable, "-m", "pip"
    run(*pip, "download", *options, *needs, *project["build-system"]["requires"])


if __name__ == "__main__":  # so that the downloads can be made while something else runs
    _download()

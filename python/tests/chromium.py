"""Finds a Chromium for the console's tests, or unpacks Debian's into `target/` without root. Run it to do that early."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
CACHE = ROOT / "target/chromium"
COMMANDS = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]
PACKAGES = ["chromium-headless-shell", "fonts-dejavu-core"]


def unpack(tree):
    """Unpacks the packages, with those of their dependencies that the system lacks. `tree` appears when it is whole."""
    if not shutil.which("apt-get"):
        raise RuntimeError("the console's tests need Chromium; put it on PATH, or name its executable in CHROMIUM")
    sys.path.append(str(ROOT / "bench"))
    import debian

    shutil.rmtree(CACHE, ignore_errors=True)
    options = ["--yes", "--download-only", "--no-install-recommends", "-oDebug::NoLocking=1", "-oAcquire::Retries=3"]
    subprocess.run([*debian.apt(CACHE), "install", *options, *PACKAGES], check=True)
    for archive in CACHE.glob(".apt/archives/*.deb"):
        subprocess.run(["dpkg-deb", "-x", archive, CACHE / "partial"], check=True)
    (CACHE / "partial").rename(tree)
    shutil.rmtree(CACHE / ".apt")


def find():
    """The browser's executable, and the environment to start it in."""
    if installed := os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, COMMANDS)), None):
        return installed, dict(os.environ)
    tree = CACHE / "root"
    if not tree.exists():
        unpack(tree)
    libraries = sorted({str(library.parent) for library in tree.rglob("lib*.so*")})
    return str(tree / "usr/lib/chromium/chromium-headless-shell"), os.environ | {
        "LD_LIBRARY_PATH": os.pathsep.join(libraries),
        # Fontconfig looks for fonts here too.
        "XDG_DATA_HOME": str(tree / "usr/share"),
    }


if __name__ == "__main__":
    executable, environment = find()
    subprocess.run([executable, "--version"], env=environment, check=True)

"""Unpack Debian packages without root, using the machine's apt sources and a private apt state."""

import functools
import os
import pwd
import shutil
import subprocess
from pathlib import Path


@functools.cache
def apt(cache: Path) -> list[str]:
    """The apt-get command for a state kept in `cache`, brought up to date once a run."""
    if not shutil.which("apt-get"):
        raise SystemExit("the data sets are made from Debian 12 packages, but apt-get is missing")
    home = cache.resolve() / ".apt"
    for folder in ("lists/partial", "archives/partial"):
        (home / folder).mkdir(parents=True, exist_ok=True)
    # The system's update hooks write outside the private state, so they are dropped.
    (home / "apt.conf").write_text(
        f'Dir::State::Lists "{home}/lists";\n'
        f'Dir::Cache "{home}";\n'
        f'APT::Sandbox::User "{pwd.getpwuid(os.getuid()).pw_name}";\n'
        'Acquire::Languages "none";\n'
        "#clear APT::Update::Pre-Invoke;\n"
        "#clear APT::Update::Post-Invoke;\n"
        "#clear APT::Update::Post-Invoke-Success;\n"
    )
    command = ["apt-get", "-qq", "-c", str(home / "apt.conf")]
    subprocess.run([*command, "update"], check=True)
    return command


def unpack(cache: Path, package: str) -> Path:
    """The folder that holds the package's `usr`, which appears only once it is complete."""
    folder = cache / package
    if not (folder / "usr").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        subprocess.run([*apt(cache), "download", package], cwd=folder, check=True)
        archive = next(folder.glob("*.deb"))
        subprocess.run(["dpkg-deb", "-x", archive, folder / "partial"], check=True)
        (folder / "partial/usr").rename(folder / "usr")
        archive.unlink()
    return folder

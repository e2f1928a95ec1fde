"""Unpack Debian packages without root, using the machine's apt sources and a private apt state."""

import functools
import os
import pwd
import shutil
import subprocess
from pathlib import Path


@functools.cache
def apt(cache: Path) -> list[str]:
    """The apt-get command line that keeps its state in `cache`. The first call updates the package lists."""
    if not shutil.which("apt-get"):
        raise SystemExit("the data sets are made from Debian 12 packages, but apt-get is missing")
    state = cache.resolve() / ".apt"
    for folder in ("lists/partial", "archives/partial"):
        (state / folder).mkdir(parents=True, exist_ok=True)
    # The system's update hooks write outside the private state, so they are dropped.
    (state / "apt.conf").write_text(
        f'Dir::State::Lists "{state}/lists";\n'
        f'Dir::Cache "{state}";\n'
        f'APT::Sandbox::User "{pwd.getpwuid(os.getuid()).pw_name}";\n'
        'Acquire::Languages "none";\n'
        "#clear APT::Update::Pre-Invoke;\n"
        "#clear APT::Update::Post-Invoke;\n"
        "#clear APT::Update::Post-Invoke-Success;\n"
    )
    command = ["apt-get", "-qq", "-c", str(state / "apt.conf")]
    subprocess.run([*command, "update"], check=True)
    return command


def unpack(cache: Path, package: str) -> Path:
    """Download and unpack `package` once, and return its folder. `usr` appears in it only when it is complete."""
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

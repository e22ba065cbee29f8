#!/usr/bin/env python3
"""Builds a Debian package of Astrocyte, and prints its path.

The package needs this machine's architecture, and C libraries at least as new as this machine's.
"""

import argparse
import gzip
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from email.utils import formatdate
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
PROGRAM = "usr/bin/astrocyte"
DOC = "usr/share/doc/astrocyte"

# Each tool, with the Debian package that has it.
TOOLS = {"dpkg-deb": "dpkg", "dpkg-shlibdeps": "dpkg-dev", "objdump": "binutils"}
COMPLETIONS = {
    "bash": "usr/share/bash-completion/completions/astrocyte",
    "fish": "usr/share/fish/vendor_completions.d/astrocyte.fish",
    "zsh": "usr/share/zsh/vendor-completions/_astrocyte",
}
# These keep their places relative to each other, so that the manual's references hold.
MANUAL = [
    "README.md",
    "config.example.toml",
    "docs",
    "deploy/monitoring",
    "deploy/proxies",
    "deploy/synapse-module",
]


@dataclass(frozen=True)
class Release:
    """What a package says of its origin."""

    version: str
    maintainer: str
    # The time of every file, in seconds since 1970.
    timestamp: int


def run(*command: str | Path, folder: Path = ROOT) -> str:
    """Returns a command's output. Its messages are shown as they come."""
    try:
        done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=False)
    except OSError as error:
        sys.exit(f"error: cannot run {command[0]}: {error.strerror}")
    if done.returncode != 0:
        sys.exit(f"error: {command[0]} failed with status {done.returncode}")
    return done.stdout.strip()


def require(tools: dict[str, str]) -> None:
    missing = {tool: package for tool, package in tools.items() if not shutil.which(tool)}
    if missing:
        sys.exit(f"error: cannot find {', '.join(missing)}; run: apt install {' '.join(missing.values())}")


def has_history() -> bool:
    """Whether this is a checkout that git can read, and not a plain copy of the source."""
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        return False
    return subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, stdout=subprocess.DEVNULL).returncode == 0


def describe_release(chosen_version: str | None) -> Release:
    """Takes the version from Cargo.toml, and the rest from the last commit if there is one."""
    manifest = ROOT / "Cargo.toml"
    # Debian sorts "~" before all else, as Cargo does the "-" of a pre-release.
    version = re.findall(r'^version = "(.+)"', manifest.read_text(), re.MULTILINE)[0].replace("-", "~")
    maintainer, timestamp = "unknown", int(manifest.stat().st_mtime)
    if has_history():
        commit = run("git", "log", "-1", "--no-show-signature", "--format=%ct %H %an <%ae>")
        seconds, name, maintainer = commit.split(" ", 2)
        timestamp = int(seconds)
        # The time rises in a shallow clone too. The count orders the commits of one second.
        moment = time.strftime("%Y%m%d%H%M%S", time.gmtime(timestamp))
        version += f"+{moment}.{run('git', 'rev-list', '--count', 'HEAD')}.g{name[:7]}"
        if run("git", "--no-optional-locks", "status", "--porcelain", "--untracked-files=no"):
            version += ".modified"
    elif chosen_version is None:
        print("warning: git finds no commit here, so pass --version to tell builds apart", file=sys.stderr)
    if os.environ.get("DEBFULLNAME") and os.environ.get("DEBEMAIL"):
        maintainer = f"{os.environ['DEBFULLNAME']} <{os.environ['DEBEMAIL']}>"
    epoch = os.environ.get("SOURCE_DATE_EPOCH") or str(timestamp)
    if not epoch.isdecimal():
        sys.exit("error: SOURCE_DATE_EPOCH must be a number of seconds")
    return Release(chosen_version or version, maintainer, int(epoch))


def compile_release() -> Path:
    """Returns the binary, wherever Cargo's settings put it."""
    if not shutil.which("cargo"):
        sys.exit("error: cannot find cargo; install Rust with rustup, or pass --binary")
    require({"cc": "build-essential"})
    messages = run("cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics")
    for line in messages.splitlines():
        message = json.loads(line)
        if message.get("executable") and message["target"]["name"] == "astrocyte":
            return Path(message["executable"])
    sys.exit("error: cargo built no program named astrocyte")


def write(path: Path, content: str | bytes, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    path.chmod(mode)


def files_in(folder: Path) -> list[Path]:
    """The files under a folder in a fixed order, without hidden ones and Python's caches."""
    files = []
    for path in sorted(folder.rglob("*")):
        parts = path.relative_to(folder).parts
        if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in parts):
            files.append(path)
    return files


def add_programs(tree: Path, binary: Path) -> None:
    write(tree / PROGRAM, binary.read_bytes(), 0o755)
    write(tree / "usr/sbin/astrocyte-setup", (HERE / "astrocyte-setup").read_bytes(), 0o755)
    for shell, path in COMPLETIONS.items():
        write(tree / path, run(binary, "completions", shell) + "\n")
    for name in "astrocyte.service", "astrocyte.socket":
        unit = (ROOT / "deploy/systemd" / name).read_text()
        write(tree / "usr/lib/systemd/system" / name, unit.replace("/usr/local/bin/", "/usr/bin/"))
    write(tree / "usr/lib/sysusers.d/astrocyte.conf", (HERE / "sysusers.conf").read_bytes())


def add_manual(tree: Path, release: Release) -> None:
    for name in MANUAL:
        source = ROOT / name
        for file in files_in(source) if source.is_dir() else [source]:
            write(tree / DOC / file.relative_to(ROOT), file.read_bytes())
    changelog = (
        f"astrocyte ({release.version}) unstable; urgency=medium\n\n"
        "  * Built from the repository, whose log lists the changes.\n\n"
        f" -- {release.maintainer}  {formatdate(release.timestamp).replace('-0000', '+0000')}\n"
    )
    write(tree / DOC / "changelog.gz", gzip.compress(changelog.encode(), mtime=0))


def libraries(tree: Path) -> str:
    """The packages whose libraries the program loads, with the oldest versions that will do."""
    # dpkg-shlibdeps runs only in the folder of a source package.
    write(tree.parent / "debian/control", "Source: astrocyte\n\nPackage: astrocyte\nArchitecture: any\n")
    found = run("dpkg-shlibdeps", "-O", tree / PROGRAM, folder=tree.parent)
    return found.removeprefix("shlibs:Depends=")


def add_control(tree: Path, release: Release, architecture: str) -> None:
    files = files_in(tree)
    sums = ""
    for file in files:
        digest = hashlib.md5(file.read_bytes(), usedforsecurity=False).hexdigest()
        sums += f"{digest}  {file.relative_to(tree)}\n"
    write(tree / "DEBIAN/md5sums", sums)
    for script in "postinst", "prerm", "postrm":
        write(tree / "DEBIAN" / script, (HERE / script).read_bytes(), 0o755)
    needed = libraries(tree)
    template = (HERE / "control").read_text()
    control = template.format(
        version=release.version,
        architecture=architecture,
        maintainer=release.maintainer,
        kibibytes=sum(file.stat().st_size // 1024 + 1 for file in files),
        # A static binary needs none.
        libraries=f", {needed}" if needed else "",
    )
    write(tree / "DEBIAN/control", control)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--binary", type=Path, metavar="FILE", help="package this binary, and compile nothing"
    )
    parser.add_argument("--version", help="the package's version (default: from Cargo.toml and git)")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FOLDER",
        default=ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debian",
        help="where the package goes (default: target/debian)",
    )
    parser.add_argument("--compression", choices=["xz", "gzip", "none"], default="xz", help="(default: xz)")
    options = parser.parse_args()
    if options.version is not None and not re.fullmatch(r"[0-9][A-Za-z0-9.+~]*", options.version):
        parser.error("--version must start with a digit, and have only letters, digits and . + ~")
    return options


def main() -> None:
    options = parse_options()
    require(TOOLS)
    release = describe_release(options.version)
    os.umask(0o022)
    options.output.mkdir(parents=True, exist_ok=True)
    binary = options.binary.resolve() if options.binary else compile_release()
    # A binary that runs here has this machine's architecture.
    if not run(binary, "--version").startswith("astrocyte "):
        sys.exit(f"error: {binary} is not Astrocyte")
    architecture = run("dpkg", "--print-architecture")
    package = options.output.resolve() / f"astrocyte_{release.version}_{architecture}.deb"

    with tempfile.TemporaryDirectory(prefix="astrocyte-deb-") as folder:
        tree = Path(folder) / "tree"
        add_programs(tree, binary)
        add_manual(tree, release)
        add_control(tree, release, architecture)
        for path in [tree, *tree.rglob("*")]:
            os.utime(path, (release.timestamp, release.timestamp))
        os.environ["SOURCE_DATE_EPOCH"] = str(release.timestamp)
        run("dpkg-deb", "--root-owner-group", f"-Z{options.compression}", "--build", tree, package)
    print(package)


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"error: {error}")

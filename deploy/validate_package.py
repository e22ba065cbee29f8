#!/usr/bin/env python3
"""Installs, upgrades and removes the Debian package under systemd, in front of a real Synapse.

It boots a minimal Debian in a throwaway container. Run it as root, with Debian's mmdebstrap and
systemd-container installed. An argument names a binary to use in place of a debug build.
"""

import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from local_server import Client, Homeserver, build, synapse_alone
from validate import DEPLOY, debian_release, expect, run

CONFIG = "/etc/astrocyte/astrocyte.toml"
# Synapse holds blocks too, but only the store holds their reasons.
REASON = "Kept in the store"


@dataclass(frozen=True)
class Container:
    # The process ID of its systemd, as this machine sees it.
    init: str

    def run(self, script: str) -> str:
        enter = "nsenter", "--target", self.init, "--mount", "--pid", "--uts", "--ipc", "--root", "--wd"
        return run(*enter, "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec", script).strip()

    def states(self) -> list[str]:
        return self.run("systemctl is-active astrocyte.socket astrocyte.service || true").split()

    def server_pid(self) -> str:
        return self.run("systemctl show --value --property=MainPID astrocyte")


@contextmanager
def booted(root: Path) -> Iterator[Container]:
    """The container shares this machine's loopback."""
    command = ["systemd-nspawn", "--quiet", "--boot", "--register=no", "--keep-unit", "--console=passive"]
    command += ["--link-journal=no", f"--directory={root}"]
    log = root.with_name("boot.log")
    with log.open("w") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        for _ in range(600):
            time.sleep(0.2)
            if process.poll() is not None:
                break
            for child in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
                is_systemd = Path(f"/proc/{child}/comm").read_text() == "systemd\n"
                if is_systemd and Path(f"/proc/{child}/root/run/systemd/private").exists():
                    container = Container(child)
                    container.run("systemctl is-system-running --wait || true")
                    yield container
                    return
        sys.exit(f"the container did not boot:\n{log.read_text()}")
    finally:
        process.terminate()
        process.wait()


@dataclass(frozen=True)
class Rooms:
    user: Client
    blocked: str
    other: str

    def block_holds(self) -> bool:
        message = {"msgtype": "m.text", "body": "Hi"}
        refused, allowed = (
            self.user.call("PUT", f"/rooms/{room}/send/m.room.message/{secrets.token_hex()}", message)
            for room in (self.blocked, self.other)
        )
        return REASON in str(refused[1]) and allowed[0] == 200


def install(system: Container, server: Homeserver, rooms: Rooms) -> None:
    system.run("dpkg --install /srv/astrocyte_1_*.deb; systemctl start astrocyte")
    expect("nothing runs or fails before the set-up", system.states() == ["inactive", "inactive"])
    options = f"--url http://127.0.0.1:{server.synapse_port} --listen 127.0.0.1:{server.port}"
    system.run(f"astrocyte-setup {options} --admin-token-file /srv/admin.token")
    expect("astrocyte-setup starts both units", system.states() == ["active", "active"])
    expect("it runs as its own user", system.run(f"stat -c %U /proc/{system.server_pid()}") == "astrocyte")
    system.run(f"astrocyte -c {CONFIG} doctor; systemctl stop astrocyte.socket astrocyte")
    system.run(f"astrocyte -c {CONFIG} room block '{rooms.blocked}' --reason '{REASON}'")
    system.run("systemctl start astrocyte.socket astrocyte")
    expect("root's commands leave a store that the service can use", rooms.block_holds())


def upgrade(system: Container, rooms: Rooms) -> None:
    old = system.server_pid()
    statuses = []
    with ThreadPoolExecutor() as pool:
        upgrading = pool.submit(system.run, "dpkg --install /srv/astrocyte_2_*.deb")
        while not upgrading.done():
            statuses.append(rooms.user.call("GET", "/_matrix/client/versions")[0])
        upgrading.result()
    new = system.server_pid()
    expect("an upgrade restarts the service", new not in (old, "0") and rooms.block_holds())
    expect(f"all {len(statuses)} requests during it are answered", set(statuses) == {200})
    system.run(f"echo 'unknown = 1' >> {CONFIG}; dpkg --install /srv/astrocyte_2_*.deb; sed -i '$d' {CONFIG}")
    expect("a refused configuration leaves the old process running", system.server_pid() == new)


def remove(system: Container, rooms: Rooms) -> None:
    system.run("dpkg --remove astrocyte")
    expect("a removal stops both units", system.states() == ["inactive", "inactive"])
    system.run("dpkg --install /srv/astrocyte_2_*.deb")
    expect("installing again starts both", system.states() == ["active", "active"] and rooms.block_holds())
    system.run("dpkg --purge astrocyte")
    left = system.run("find /etc /var/lib -name '*astrocyte*'").split()
    expect("a purge leaves only the store", left == ["/var/lib/astrocyte", "/var/lib/astrocyte/astrocyte.db"])


def make_root(root: Path, binary: Path) -> None:
    """A minimal system of this machine's release of Debian, with two versions of the package in /srv."""
    run("mmdebstrap", "--variant=essential", "--include=systemd-sysv,ca-certificates", debian_release(), root)
    for version in "1", "2":
        options = "--compression", "none", "--version", version
        run(DEPLOY / "debian/build.py", "--binary", binary, "--output", root / "srv", *options)


def main() -> None:
    binary = Path(sys.argv[1]) if len(sys.argv) > 1 else build("dev")
    with tempfile.TemporaryDirectory(prefix="astrocyte-package-") as name:
        folder = Path(name)
        root = folder / "root"
        make_root(root, binary)
        with synapse_alone(folder) as server:
            (root / "srv/admin.token").write_text(server.register("admin", admin=True).token)
            user = server.register("user")
            direct = user.at(server.synapse_port)
            rooms = Rooms(user, *(direct.ok("POST", "/createRoom", {})["room_id"] for _ in range(2)))
            with booted(root) as system:
                install(system, server, rooms)
                upgrade(system, rooms)
            with booted(root) as system:
                expect("it starts at boot", system.states() == ["active", "active"] and rooms.block_holds())
                remove(system, rooms)


if __name__ == "__main__":
    main()

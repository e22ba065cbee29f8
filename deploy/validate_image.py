#!/usr/bin/env python3
"""Builds the image, and runs it as compose.yaml does, in front of a real Synapse.

It pulls no image: the base comes from debootstrap, and the build uses this machine's Rust. Run it as
root, with Debian's buildah, podman, runc and debootstrap installed. An argument names a Cargo profile
to use in place of dev. The images stay, as localhost/astrocyte-check*, so that the next run is quick.
"""

import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from local_server import ROOT, Client, Homeserver, serving, synapse_alone
from validate import DEPLOY, debian_release, expect, run

IMAGE = "localhost/astrocyte-check"
BASE_IMAGE = f"{IMAGE}-base:{debian_release()}"
BUILD_IMAGE = f"{IMAGE}-build:{debian_release()}"
# Debian 12's default runtime, crun, does not start on a machine that has both versions of cgroups.
PODMAN = "podman", "--runtime=runc"
BUILDAH = "buildah", "build", "--pull-never", "--isolation=chroot", "--layers"
# As in compose.yaml. Unlike Docker, podman would leave /tmp writable.
CONFINED = "--read-only", "--read-only-tmpfs=false", "--cap-drop=ALL", "--security-opt=no-new-privileges"
# By default podman asks for higher limits than it has, which not every machine's root may do.
LIMITS = "--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"
BUILD_RECIPE = f"""FROM {BASE_IMAGE}
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
ENV PATH=/rust/bin:/usr/bin CARGO_HOME=/cargo
"""


def build_image(folder: Path, profile: str) -> None:
    if not run(*PODMAN, "images", "--quiet", BASE_IMAGE).strip():
        run("debootstrap", "--variant=minbase", debian_release(), folder / "base")
        run("tar", "--create", "--file", folder / "base.tar", "--directory", folder / "base", ".")
        run(*PODMAN, "import", folder / "base.tar", BASE_IMAGE)
    cargo = folder / "cargo"
    cargo.mkdir()
    run(*BUILDAH, "--tag", BUILD_IMAGE, "--file=-", cargo, stdin=BUILD_RECIPE)

    # The crates are fetched out here, where any mirror or proxy is set up.
    manifest = f"--manifest-path={ROOT}/Cargo.toml"
    run("cargo", "vendor", "--locked", "--respect-source-config", manifest, cargo / "vendor")
    (cargo / "config.toml").write_text(
        'source.crates-io.replace-with = "vendor"\nsource.vendor.directory = "/cargo/vendor"\n'
    )
    toolchain = run("rustc", "--print", "sysroot").strip()
    options = [f"--volume={toolchain}:/rust:ro", f"--volume={cargo}:/cargo", f"--tag={IMAGE}"]
    options += [f"--build-arg=BASE_IMAGE={BASE_IMAGE}", f"--build-arg=BUILD_IMAGE={BUILD_IMAGE}"]
    options += [f"--build-arg=PROFILE={profile}", f"--file={DEPLOY}/containers/Dockerfile"]
    built = subprocess.run([*BUILDAH, *options, ROOT], stdout=sys.stderr, check=False)
    expect(f"the Dockerfile builds, with the profile {profile}", built.returncode == 0)


def container(name: str, *arguments: str) -> list[str]:
    """The command for a container and a volume of this name. It shares this machine's loopback."""
    options = ["--replace", "--pull=never", "--network=host", *CONFINED, *LIMITS]
    if arguments:
        options.append("--interactive")
    return [*PODMAN, "run", *options, f"--name={name}", f"--volume={name}:/data", IMAGE, *arguments]


@contextmanager
def volume() -> Iterator[str]:
    name = f"astrocyte-check-{secrets.token_hex(4)}"
    run(*PODMAN, "volume", "create", name)
    try:
        yield name
    finally:
        # This removes its container too.
        run(*PODMAN, "volume", "rm", "--force", name)


def set_up(name: str, server: Homeserver) -> None:
    """Follows the steps at the top of compose.yaml."""
    admin = server.register("admin", admin=True)
    init = "init", f"--url=http://127.0.0.1:{server.synapse_port}", f"--listen=127.0.0.1:{server.port}"
    answers = f"admin\n{admin.password}\nhttp://127.0.0.1:{server.port}\n"
    expect("init writes to the volume", "Wrote /data/" in run(*container(name, *init), stdin=answers))


def exercise(name: str, user: Client) -> None:
    inside = *PODMAN, "exec", name
    status = " ".join(run(*inside, "cat", "/proc/1/status").split())
    confined = "Name: astrocyte", "Uid: 10001", "Gid: 10001", f"CapBnd: {0:016}", "NoNewPrivs: 1"
    expect("it runs as user 10001, with no privileges", all(it in status for it in confined))
    writable = run(*inside, "find", "/data", "/tmp", "/var/tmp", "-maxdepth", "0", "-writable")
    expect("/data is writable, and the temporary folders are not", writable.split() == ["/data"])
    expect("doctor passes", "ok      x_forwarded" in run(*inside, "astrocyte", "doctor"))
    sent = run(*inside, "astrocyte", "notice", "send", "--to", user.user_id, "-m", "Hello")
    expect("a notice is sent, and cannot be left", "Sent to 1 of 1" in sent and is_held(user))
    backup = run(*inside, "astrocyte", "store", "backup", "backup.db")
    expect("a backup needs no path", "checked the copy" in backup)


def is_held(user: Client) -> bool:
    (room,) = user.ok("GET", "/joined_rooms")["joined_rooms"]
    return "M_CANNOT_LEAVE_SERVER_NOTICE_ROOM" in str(user.call("POST", f"/rooms/{room}/leave", {}))


def stop(name: str, user: Client) -> None:
    # This user is in no room and stays offline, so nothing else ends the poll.
    sync = "/sync?set_presence=offline"
    since = user.ok("GET", sync)["next_batch"]
    with ThreadPoolExecutor() as pool:
        poll = pool.submit(user.call, "GET", f"{sync}&since={since}&timeout=50000")
        time.sleep(1)
        expect("a poll waits", not poll.done())
        run(*PODMAN, "stop", "--time=20", name)
        expect("SIGTERM answers it", poll.result()[0] == 200)
    expect("it exits with 0", run(*PODMAN, "wait", name).strip() == "0")


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="astrocyte-image-") as temporary, volume() as name:
        folder = Path(temporary)
        build_image(folder, sys.argv[1] if len(sys.argv) > 1 else "dev")
        with synapse_alone(folder) as server:
            user = server.register("user")
            set_up(name, server)
            with serving(container(name), server.port, folder / "astrocyte.log"):
                exercise(name, user)
                stop(name, server.register("idle"))
            with serving(container(name), server.port, folder / "astrocyte.log"):
                notices = run(*PODMAN, "exec", name, "astrocyte", "notice", "list")
                expect("a new container has the notice", user.user_id in notices and is_held(user))


if __name__ == "__main__":
    main()

"""A throwaway Synapse on loopback, with Astrocyte in front. The demo and the benchmark use it."""

import http.client
import json
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
SYNAPSE = "matrix-synapse==1.163.2"
SERVER_NAME = "localhost"
# The one server whose requests Synapse takes. Nothing listens there, and it is never contacted.
REMOTE_NAME = "127.0.0.1:1"


def build(profile: str) -> Path:
    subprocess.run(["cargo", "build", "--locked", "--profile", profile], cwd=ROOT, check=True)
    return TARGET / ("debug" if profile == "dev" else profile) / "astrocyte"


def install_synapse() -> Path:
    """Returns the folder of its programs."""
    venv = TARGET / "demo-venv"
    stamp = venv / SYNAPSE
    if not stamp.exists():
        print(f"Installing {SYNAPSE} into {venv}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
        subprocess.run([venv / "bin/pip", "install", "--quiet", SYNAPSE], check=True)
        stamp.touch()
    return venv / "bin"


def free_port(preferred: int = 0) -> int:
    try:
        with socket.create_server(("127.0.0.1", preferred)) as listener:
            return int(listener.getsockname()[1])
    except OSError:
        return free_port()


@contextmanager
def serving(command: Sequence[str | Path], port: int, log: Path) -> Iterator[int]:
    """Runs a server until the block ends, and yields its process ID once it listens."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, cwd=log.parent, start_new_session=True
        )
    try:
        deadline = time.monotonic() + 120
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.02)
        yield process.pid
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@dataclass(frozen=True)
class Client:
    port: int
    user_id: str = ""
    token: str = ""
    password: str = ""

    def at(self, port: int) -> "Client":
        return replace(self, port=port)

    def call(self, method: str, path: str, body: Any = None) -> tuple[int, Any]:
        """A path without a prefix of its own is under /_matrix/client/v3."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            connection.request(
                method,
                path if path.startswith("/_") else f"/_matrix/client/v3{path}",
                None if body is None else json.dumps(body).encode(),
                {"Authorization": f"Bearer {self.token}"} if self.token else {},
            )
            reply = connection.getresponse()
            return reply.status, json.load(reply)
        finally:
            connection.close()

    def ok(self, method: str, path: str, body: Any = None) -> Any:
        status, reply = self.call(method, path, body)
        if status not in (200, 201):
            sys.exit(f"{method} {path} gave {status}: {reply}")
        return reply


@dataclass(frozen=True)
class Homeserver:
    folder: Path
    programs: Path
    synapse_port: int
    port: int
    internal_port: int
    command: list[str | Path]
    synapse_pid: int = 0
    sidecar_pid: int = 0

    def register(self, name: str, admin: bool = False) -> Client:
        password = secrets.token_urlsafe(9)
        subprocess.run(
            [f"{self.programs}/register_new_matrix_user", "-c", f"{self.folder}/homeserver.yaml"]
            + ["-u", name, f"--password={password}", "--admin" if admin else "--no-admin"],
            check=True,
            capture_output=True,
        )
        login = {"type": "m.login.password", "user": name, "password": password}
        session = Client(self.synapse_port).ok("POST", "/login", login)
        return Client(self.port, session["user_id"], session["access_token"], password)


def synapse_settings(port: int, public_port: int) -> dict[str, Any]:
    generous = {"per_second": 10000, "burst_count": 10000}
    listener = {"type": "http", "port": port, "bind_addresses": ["127.0.0.1"], "x_forwarded": True}
    return {
        "server_name": SERVER_NAME,
        "public_baseurl": f"http://127.0.0.1:{public_port}/",
        "listeners": [{**listener, "resources": [{"names": ["client", "federation"]}]}],
        "database": {"name": "sqlite3", "args": {"database": "homeserver.db"}},
        "signing_key": f"ed25519 demo {secrets.token_hex(32)[:42]}A",
        "registration_shared_secret": secrets.token_hex(),
        "macaroon_secret_key": secrets.token_hex(),
        "report_stats": False,
        "trusted_key_servers": [],
        "federation_domain_whitelist": [REMOTE_NAME],
        "rc_federation": {"sleep_limit": 10000},
        "rc_message": generous,
        "rc_room_creation": generous,
        "rc_joins": {"local": generous},
        "rc_joins_per_room": generous,
        "rc_login": {"address": generous, "account": generous},
    }


@contextmanager
def synapse_alone(folder: Path, port: int = 0) -> Iterator[Homeserver]:
    """Starts Synapse, and chooses ports for a sidecar that the caller starts."""
    server = Homeserver(folder, install_synapse(), free_port(), free_port(port), free_port(), command=[])
    (folder / "homeserver.yaml").write_text(json.dumps(synapse_settings(server.synapse_port, server.port)))
    command: list[str | Path] = [server.programs / "synapse_homeserver", "-c", "homeserver.yaml"]
    with serving(command, server.synapse_port, folder / "synapse.log") as pid:
        yield replace(server, synapse_pid=pid)


@contextmanager
def homeserver(binary: Path, folder: Path, settings: str, port: int = 0) -> Iterator[Homeserver]:
    """Starts both servers. `settings` are added to what `astrocyte init` writes."""
    config = folder / "astrocyte.toml"
    with synapse_alone(folder, port) as synapse:
        server = replace(synapse, command=[binary, "--config", config])
        (folder / "setup-token").write_text(server.register("setup", admin=True).token)
        subprocess.run(
            [*server.command, "init", "--url", f"http://127.0.0.1:{server.synapse_port}"]
            + ["--admin-token-file", folder / "setup-token"]
            + ["--listen", f"127.0.0.1:{server.port}"]
            + ["--public-url", f"http://127.0.0.1:{server.port}"],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        with config.open("a") as file:
            file.write(f'\n[internal]\naddress = "127.0.0.1:{server.internal_port}"\n\n{settings}')
        with serving(server.command, server.port, folder / "astrocyte.log") as pid:
            yield replace(server, sidecar_pid=pid)

#!/usr/bin/env python3
"""Times each page of the console on a large store and on an empty one, and prints a Markdown table.

Two sidecars stand before one real Synapse. Each has one real report, notice and broadcast, so that
there is a page to open for each. Their pages are fetched in turn, so that both meet the same load.
"""

import argparse
import html
import http.client
import re
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

sys.path.append(str(Path(__file__).resolve().parent.parent / "deploy"))

import large_store
from demo_cases import account, command, report, send, wait_until
from local_server import ROOT, TARGET, Client, Homeserver, build, free_port, homeserver, serving
from on_synapse import cpu_seconds, room_with

WARM_UP_ROUNDS = 8


class Session:
    """A signed-in admin, on one connection as a browser would be."""

    def __init__(self, port: int, token: str) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        self.cookies: dict[str, str] = {}
        [csrf, *_] = re.findall(r'name="csrf" value="([^"]*)"', self.fetch("/sign-in"))
        self.fetch("/sign-in", {"csrf": csrf, "token": token})

    def fetch(self, path: str, form: dict[str, str] | None = None) -> str:
        headers = {"Cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}
        if form:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
        self.connection.request("POST" if form else "GET", path, urlencode(form) if form else None, headers)
        reply = self.connection.getresponse()
        body = reply.read().decode()
        if reply.status != (303 if form else 200):
            sys.exit(f"{path} gave {reply.status}:\n{body}")
        for cookie in reply.headers.get_all("Set-Cookie", []):
            name, _, value = cookie.partition(";")[0].partition("=")
            self.cookies[name] = value
        return body

    def milliseconds(self, path: str) -> float:
        started = time.perf_counter()
        self.fetch(path)
        return (time.perf_counter() - started) * 1000

    def later_page(self, path: str, steps: int) -> str:
        """The address that this many links to a next page lead to, or the last page's."""
        for _ in range(steps):
            links = re.findall(r'href="([^"]*(?:\?|&|;)after=[^"]*)"', self.fetch(path))
            if links:
                path = html.unescape(links[-1])
        return path


@dataclass
class Postgres:
    programs: Path
    port: int

    def run(self, database: str, sql: str) -> None:
        psql: list[str | Path] = [self.programs / "psql", "--quiet", "--set=ON_ERROR_STOP=1"]
        subprocess.run([*psql, self.url(database)], input=sql, text=True, check=True)

    def url(self, database: str) -> str:
        return f"postgres://postgres@127.0.0.1:{self.port}/{database}"


@contextmanager
def postgres() -> Iterator[Postgres]:
    support, installed, port = ROOT / "tests/support", TARGET / "tmp/postgres", free_port()
    subprocess.run([support / "install.sh", "postgres", installed], check=True)
    with tempfile.TemporaryDirectory(prefix="astrocyte-bench-") as data:
        start: list[str | Path] = [support / "postgres.sh", installed, data, str(port)]
        with serving(start, port, Path(data) / "log"):
            server = Postgres(installed / "bin", port)
            is_ready: list[str | Path] = [server.programs / "pg_isready", "-q", "-d", server.url("postgres")]
            wait_until("PostgreSQL", lambda: subprocess.run(is_ready).returncode == 0)
            yield server


@dataclass
class Sidecar:
    """One of the two, with a store of its own."""

    name: str
    synapse: Homeserver
    database: Postgres | None
    port: int = field(default_factory=free_port)
    console_port: int = field(default_factory=free_port)

    @property
    def folder(self) -> Path:
        return self.synapse.folder / self.name

    @property
    def server(self) -> Homeserver:
        own: list[str | Path] = [self.synapse.command[0], "--config", self.folder / "config"]
        return replace(self.synapse, port=self.port, command=own)

    def configure(self, moderator: Client) -> None:
        self.folder.mkdir()
        store = "sqlite:astrocyte.db"
        if self.database:
            self.database.run("postgres", f"CREATE DATABASE {self.name}")
            store = self.database.url(self.name)
        upstream = f"http://127.0.0.1:{self.synapse.synapse_port}"
        (self.folder / "config").write_text(f"""
            homeserver = {{ url = "{upstream}", admin_token_file = "../token" }}
            listen = [{{ address = "127.0.0.1:{self.port}" }}]
            console = {{ address = "127.0.0.1:{self.console_port}" }}
            store = {{ url = "{store}" }}
            reports = {{ moderators = ["{moderator.user_id}"] }}""")

    @contextmanager
    def running(self) -> Iterator[int]:
        with serving(self.server.command, self.console_port, self.folder / "log") as pid:
            yield pid

    def fill(self, sql: str) -> None:
        if self.database:
            self.database.run(self.name, sql)
            return
        with closing(sqlite3.connect(self.folder / "astrocyte.db")) as store:
            store.executescript(f"BEGIN; {sql} COMMIT;")


def add_one_case(sidecar: Sidecar, reporter: Client, accused: Client) -> dict[str, str]:
    """Returns each page's address, by its name."""
    server = sidecar.server
    room = room_with(reporter, [accused])
    report(reporter.at(sidecar.port), room, send(accused, room, "Offensive"), "Abuse")
    [notice] = command(server, "notice", "send", "--to", accused.user_id, "--replyable", "-m", "Stop.")
    send(accused.at(sidecar.port), notice["room_id"], "Why?")
    wait_until("the report", lambda: any(it["room_id"] for it in command(server, "report", "list")))
    [case] = command(server, "report", "list")
    return {
        "Inbox": "/",
        "Reports": "/reports",
        "Reports about one user": f"/reports?{urlencode({'about': accused.user_id})}",
        "A report": f"/report?{urlencode({'id': case['id']})}",
        "Notices": "/notices",
        "A notice": f"/notice?{urlencode({'room': notice['room_id']})}",
        "Writing a notice": "/notices/new",
        "Broadcasts": "/broadcasts",
        "A broadcast": f"/broadcast?{urlencode({'id': notice['broadcast']})}",
        "Rooms": "/rooms",
        "A room": f"/room?{urlencode({'room': room})}",
        "Spam": "/spam",
        "Trusted senders": "/spam/senders",
        "Policy lists": "/spam/lists",
        "Audit": "/audit",
        "Audit, one action": "/audit?q=report.show",
        "Audit, text that no entry has": "/audit?q=nothing+has+this",
    }


def wait_until_idle(pid: int) -> None:
    """A sidecar checks and tidies its store once it has started."""

    def is_idle() -> bool:
        before = cpu_seconds(pid)
        time.sleep(2)
        return abs(cpu_seconds(pid) - before) < 0.1

    wait_until("the sidecar to be idle", is_idle)


def compare(sessions: list[Session], addresses: list[str], rounds: int) -> list[list[float]]:
    """Each session's times for its address. The one that goes first changes each round."""
    times: list[list[float]] = [[], []]
    for turn in range(WARM_UP_ROUNDS + rounds):
        for index in turn % 2, 1 - turn % 2:
            times[index].append(sessions[index].milliseconds(addresses[index]))
    return [own[WARM_UP_ROUNDS:] for own in times]


def measure(server: Homeserver, database: Postgres | None, count: int, rounds: int) -> None:
    admin = server.register("admin", admin=True).at(server.synapse_port)
    reporter, accused = account(admin, "reporter"), account(admin, "accused")
    sidecars = [Sidecar(name, server, database) for name in ("empty", "large")]
    pages = []
    for sidecar in sidecars:
        sidecar.configure(admin)
        with sidecar.running():
            pages.append(add_one_case(sidecar, reporter, accused))
    sidecars[1].fill(large_store.script(count, accused.user_id))
    pages[1]["A broadcast"] = f"/broadcast?id={large_store.BROADCAST}"

    with ExitStack() as stack:
        for sidecar in sidecars:
            wait_until_idle(stack.enter_context(sidecar.running()))
        sessions = [Session(sidecar.console_port, admin.token) for sidecar in sidecars]
        for name in "Inbox", "Reports", "Notices", "Audit":
            for session, own in zip(sessions, pages, strict=True):
                own[f"{name}, page 20"] = session.later_page(own[name], 19)
            if pages[1][f"{name}, page 20"] == pages[1][name]:
                sys.exit(f"{name} has no second page, so the sidecar does not show the large store")

        print(f"| Page | Empty store | {count:,} of each | Ratio |\n|---|---|---|---|")
        for name in sorted(pages[0]):
            empty, large = compare(sessions, [own[name] for own in pages], rounds)
            ratio = median(b / a for a, b in zip(empty, large, strict=True))
            print(f"| {name} | {median(empty):.1f} ms | {median(large):.1f} ms | {ratio:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this build instead of making one")
    parser.add_argument("--postgres", action="store_true", help="keep the stores in PostgreSQL")
    parser.add_argument("--rounds", type=int, default=51)
    parser.add_argument(
        "--count", type=int, default=100_000, help="of reports, notices, audit entries and verdicts, each"
    )
    arguments = parser.parse_args()
    binary = arguments.binary.resolve() if arguments.binary else build("release")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="astrocyte-bench-")))
        database = stack.enter_context(postgres()) if arguments.postgres else None
        server = stack.enter_context(homeserver(binary, folder, ""))
        measure(server, database, arguments.count, arguments.rounds)


if __name__ == "__main__":
    main()

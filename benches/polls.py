"""Waiting polls: what each costs, and what happens when files or ports run out."""

import asyncio
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse
from pathlib import Path

import load
import loaded
import replies
import servers
from servers import Running

POLLS = 4000
# A range of local ports that a few polls use up.
FEW_PORTS = range(50_000, 50_200)


class Origin(asyncio.Protocol):
    """Answers a request without a body at once, unless it is a poll. That it never answers."""

    files = {"chat": replies.chat(), "first_spam": replies.chat(spam=True)}

    def __init__(self, polls: list[asyncio.BaseTransport]) -> None:
        self.polls = polls

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        name = data.partition(b" HTTP/1.1")[0].rpartition(b"=")[2].decode()
        if name == "none":
            self.polls.append(self.transport)
        elif isinstance(self.transport, asyncio.WriteTransport):
            self.transport.write(replies.in_chunks(self.files.get(name, replies.LOOKUP)))


@contextmanager
def origin() -> Iterator[tuple[int, list[asyncio.BaseTransport]]]:
    """Yields its port, and the list of the polls that have reached it."""
    loop, polls = asyncio.new_event_loop(), list[asyncio.BaseTransport]()
    server = loop.run_until_complete(loop.create_server(lambda: Origin(polls), "127.0.0.1", 0, backlog=4096))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield server.sockets[0].getsockname()[1], polls
    finally:
        for transport in polls:
            loop.call_soon_threadsafe(transport.close)
        loop.call_soon_threadsafe(server.close)
        loop.call_soon_threadsafe(loop.call_soon, loop.stop)
        thread.join()


def send(client: socket.socket, path: str) -> None:
    client.sendall("\r\n".join([f"GET {path} HTTP/1.1", "Host: localhost", *load.HEADERS, "", ""]).encode())


def status(client: socket.socket) -> int:
    with HTTPResponse(client) as reply:
        reply.begin()
        reply.read()
        return reply.status


def start_poll(client: socket.socket, polls: list[asyncio.BaseTransport]) -> str:
    """Sends a poll, and says whether it waits at the origin or which status it has been given."""
    before, deadline = len(polls), time.monotonic() + 30
    send(client, load.sync("none"))
    client.setblocking(False)
    while len(polls) == before and time.monotonic() < deadline:
        try:
            return client.recv(12).decode()[9:]
        except BlockingIOError:
            time.sleep(0.0001)
    return "waiting" if len(polls) > before else "lost"


def kib_per_poll(server: Running, polls: list[asyncio.BaseTransport], count: int) -> float:
    """Each connection has carried a small request and a 2 KB sync before its poll."""
    with ExitStack() as sockets:

        def start(count: int) -> None:
            for _ in range(count):
                client = sockets.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
                for path in load.SMALL, load.sync("chat"):
                    send(client, path)
                    if status(client) != 200:
                        sys.exit(f"{server.name} failed on {path}")
                if start_poll(client, polls) != "waiting":
                    sys.exit(f"{server.name} did not hold poll {len(polls)}")
            time.sleep(1)

        # The first few also page in the program itself.
        start(20)
        before = server.memory_kib()
        start(count)
        return (server.memory_kib() - before) / count


def memory(name: str, binary: Path, folder: Path, count: int = POLLS) -> float:
    """The larger of the figures for an empty store and a loaded one.

    Loading leaves free memory in the heap, which the first polls take without any growth.
    """
    with origin() as (port, polls), servers.proxy(name, binary, folder, port) as server:
        empty = kib_per_poll(server, polls, count)
    if name != "Astrocyte":
        return empty
    with origin() as (port, polls), loaded.proxy(name, binary, folder, port) as server:
        return max(empty, kib_per_poll(server, polls, count))


def with_few_ports(binary: Path, folder: Path, sources: str, count: int) -> str:
    """Runs `past_the_port_limit` in a network namespace of its own, and returns what it prints."""
    command = ["unshare", "--map-root-user", "--net", "env", f"PYTHONPATH={':'.join(sys.path)}"]
    command += [sys.executable, __file__, str(binary), str(folder), sources, str(count)]
    return subprocess.check_output(command, text=True).strip()


def past_the_port_limit(binary: Path, folder: Path, sources: str, count: int) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with (
        origin() as (port, polls),
        servers.proxy("Astrocyte", binary, folder, port, sources=sources) as server,
        ExitStack() as sockets,
    ):
        # The clients connect while there are still ports for them.
        address = ("127.0.0.1", server.port)
        clients = [sockets.enter_context(socket.socket()) for _ in range(count)]
        for number, client in enumerate(clients):
            client.bind(("127.0.1.1", 10_000 + number))
            client.connect(address)
        Path("/proc/sys/net/ipv4/ip_local_port_range").write_text(f"{FEW_PORTS[0]} {FEW_PORTS[-1]}")
        outcomes = Counter(start_poll(client, polls) for client in clients)
    print(", ".join(f"{number:,} {outcome}" for outcome, number in outcomes.items()))


if __name__ == "__main__":
    past_the_port_limit(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]))

"""Clients that ask for large syncs and do not read them, beside one that does."""

import os
import signal
import socket
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import load
from servers import Running

BUDGET_MIB = 128
CAP_MIB = 320
SETTINGS = f"limits = {{ buffered_replies_mib = {BUDGET_MIB} }}"
READERS_EACH = 40
HONEST_SYNCS = 20


@dataclass(frozen=True)
class Outcome:
    held: int
    refused: int
    honest_served: int
    peak_mib: float


@contextmanager
def memory_cap(server: Running) -> Iterator[None]:
    """Kills the server if its resident set passes the cap, as a container's limit would."""
    is_over = threading.Event()

    def watch() -> None:
        while not is_over.wait(0.01):
            if server.memory_kib("VmHWM") > CAP_MIB * 1024:
                print(f"{server.name} passed {CAP_MIB} MiB", file=sys.stderr)
                return os.kill(server.pid, signal.SIGKILL)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()


def start_sync(port: int, address: str, token: str) -> tuple[socket.socket, str]:
    """Asks for a 5 MB sync as a client at this address, and reads only the status."""
    client = socket.socket()
    client.settimeout(60)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    # The kernel's send buffer grows with the segment size, and could take a whole reply.
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
    client.connect(("127.0.0.1", port))
    head = [f"GET {load.initial_sync('initial5')} HTTP/1.1", "Host: localhost"]
    head += [f"X-Forwarded-For: {address}", f"Authorization: Bearer {token}", "", ""]
    client.sendall("\r\n".join(head).encode())
    return client, client.recv(12).decode()[9:]


def run(server: Running, addresses: int) -> Outcome:
    """Each address has a new token for each of its syncs."""
    statuses, served = Counter[str](), 0
    with memory_cap(server), ExitStack() as sockets:
        for address in range(addresses):
            for number in range(READERS_EACH):
                client, status = start_sync(server.port, f"192.0.2.{address}", f"{address}-{number}")
                sockets.enter_context(client)
                statuses[status] += 1
        for _ in range(HONEST_SYNCS):
            try:
                served += len(load.fetch(server.port, load.initial_sync("initial5"))) > 4_000_000
            except OSError:
                continue
        return Outcome(statuses["200"], statuses["503"], served, server.memory_kib("VmHWM") / 1024)

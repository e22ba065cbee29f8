"""Mixed traffic and 5,000 waiting polls on a loaded sidecar.

It fails on any error, or if memory keeps growing.
"""

import asyncio
import itertools
import random
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import median

import load
import loaded
import replies
import servers

POLLS = 5000
BLOCKED = "!blocked:example.org"
ALLOWED_GROWTH = 1.05
# A method, a path, a body and the status that is right.
Request = tuple[str, str, bytes, int]


async def read_message(reader: asyncio.StreamReader) -> tuple[list[str], bytes]:
    head = (await reader.readuntil(b"\r\n\r\n")).decode()
    length = head.lower().partition("content-length:")[2].partition("\r")[0]
    return head.split(" ", 2)[:2], await reader.readexactly(int(length or 0))


class Origin:
    def __init__(self) -> None:
        self.files = {
            "chat": replies.chat(),
            "first_spam": replies.chat(spam=True),
            "spam5": replies.initial_sync(5, spam=True),
        }
        self.events = itertools.count()
        self.waiting = 0

    async def answer(self, path: str, body: bytes) -> bytes:
        if path.endswith("reply=poll"):
            self.waiting += 1
            await asyncio.sleep(random.uniform(10, 30))
            self.waiting -= 1
            return self.files["chat"]
        if "/send/" in path:
            return replies.encode({"event_id": f"${next(self.events)}", "pdus": {}})
        if path.endswith("/createRoom"):
            return replies.CREATED
        if path.endswith("/block") and "blocked" in path:
            return replies.encode({"block": True})
        return body or self.files.get(path.rpartition("=")[2], replies.LOOKUP)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                (_, path), body = await read_message(reader)
                reply = await self.answer(path, body)
                writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % len(reply) + reply)
                await writer.drain()
        writer.close()


def send(room: str, status: int) -> Request:
    content = replies.message(random.Random(), random.choice([0, 1]))["content"]
    return "POST", f"/_matrix/client/v3/rooms/{room}/send/m.room.message", replies.encode(content), status


def transaction() -> Request:
    pdu = {**replies.message(random.Random(), 1), "room_id": "!open:example.org"}
    return "PUT", "/_matrix/federation/v1/send/1", replies.encode({"pdus": [pdu] * 20}), 200


# For each kind of client: how many there are, the pause between requests, and the request.
MIX: dict[str, tuple[int, float, Callable[[], Request]]] = {
    "long poll": (POLLS, 0, lambda: ("GET", load.sync("poll"), b"", 200)),
    "small request": (10, 0.05, lambda: ("GET", load.SMALL, b"", 200)),
    "2 KB sync": (10, 0.05, lambda: ("GET", load.sync("chat"), b"", 200)),
    "edited 5 MB sync": (1, 1, lambda: ("GET", load.initial_sync("spam5"), b"", 200)),
    "send": (2, 0.2, lambda: send("!open:example.org", 200)),
    "send to a blocked room": (1, 0.1, lambda: send(BLOCKED, 403)),
    "transaction": (1, 0.1, transaction),
    "1 MB upload": (1, 0.5, lambda: ("POST", "/_matrix/media/v3/upload", bytes(10**6), 200)),
}


async def client(port: int, kind: str, done: Counter[str]) -> None:
    """Reconnects every 50 requests. Any fault is raised."""
    _, pause, make = MIX[kind]
    await asyncio.sleep(random.uniform(0, 10))
    while True:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        try:
            for _ in range(50):
                method, path, body, expected = make()
                head = [f"{method} {path} HTTP/1.1", "Host: localhost", *load.HEADERS]
                head += ["Content-Type: application/json", f"Content-Length: {len(body)}", "", ""]
                writer.write("\r\n".join(head).encode() + body)
                (_, status), reply = await asyncio.wait_for(read_message(reader), 60)
                if int(status) != expected:
                    raise RuntimeError(f"{kind}: {status} {reply[:200]!r}")
                done[kind] += 1
                await asyncio.sleep(pause)
        finally:
            writer.close()


async def soak(binary: Path, folder: Path, minutes: int) -> None:
    origin, done, memory = Origin(), Counter[str](), list[float]()
    listener = await asyncio.start_server(origin.serve, "127.0.0.1", 0, backlog=4096)
    upstream = listener.sockets[0].getsockname()[1]
    with ExitStack() as stack:
        # Its start makes requests that this thread's origin has to answer.
        starting = loaded.proxy("Astrocyte", binary, folder, upstream, ",".join(servers.CORES))
        sidecar = await asyncio.to_thread(lambda: stack.enter_context(starting))
        kinds = [kind for kind, (count, _, _) in MIX.items() for _ in range(count)]
        clients = asyncio.gather(*(client(sidecar.port, kind, done) for kind in kinds))
        print("| Minute | Waiting polls | Requests so far | Memory |\n|---|---|---|---|")
        for minute in range(1, minutes + 1):
            samples, end = [], time.monotonic() + 60
            while time.monotonic() < end:
                await asyncio.wait([clients], timeout=1)
                if clients.done():
                    clients.result()
                samples.append(sidecar.memory_kib() / 1024)
            memory.append(median(samples))
            print(f"| {minute} | {origin.waiting:,} | {done.total():,} | {memory[-1]:.0f} MiB |", flush=True)
        # The origin has no policy list, so the sidecar goes on with its stored copy and says so.
        lines = (folder / "log").read_text().splitlines()
        complaints = [line for line in lines if " INFO " not in line and "policy list" not in line]
        clients.cancel()
        with suppress(asyncio.CancelledError):
            await clients
    print(f"\nNo request failed: {dict(done)}")
    if complaints:
        sys.exit(f"The sidecar logged: {complaints[:5]}")
    if memory[-1] > ALLOWED_GROWTH * memory[len(memory) // 2 - 1]:
        sys.exit("Memory grew by more than 5% over the second half.")


def run(binary: Path, folder: Path, minutes: int) -> None:
    asyncio.run(soak(binary, folder, minutes))

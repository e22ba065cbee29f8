"""What a wave of spam costs a real Synapse, and what a slow room costs its users."""

import http.client
import itertools
import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median
from typing import Any
from urllib.parse import unquote

from local_server import SERVER_NAME, Client, Homeserver, free_port, serving

MEMBERS = 16
UNREAD = 300
MESSAGES = 10
SLOW_SECONDS = 30
NUMBERS = itertools.count()


def new_user(admin: Client) -> Client:
    user_id = f"@user{next(NUMBERS)}:{SERVER_NAME}"
    admin.ok("PUT", f"/_synapse/admin/v2/users/{user_id}", {})
    token = admin.ok("POST", f"/_synapse/admin/v1/users/{user_id}/login", {})["access_token"]
    return Client(admin.port, user_id, token)


def room_with(owner: Client, members: list[Client]) -> str:
    room: str = owner.ok("POST", "/createRoom", {"preset": "public_chat"})["room_id"]
    for member in members:
        member.ok("POST", f"/join/{room}", {})
    return room


def send(sender: Client, room: str, content: dict[str, Any]) -> None:
    sender.ok("PUT", f"/rooms/{room}/send/m.room.message/{next(NUMBERS)}", {"msgtype": "m.text", **content})


def ordinary() -> dict[str, Any]:
    return {"body": f"message {next(NUMBERS)}", "m.mentions": {}}


def spam(members: list[Client]) -> dict[str, Any]:
    strangers = [f"@stranger{number}:example.org" for number in range(21)]
    return {**ordinary(), "m.mentions": {"user_ids": [it.user_id for it in members] + strangers}}


@contextmanager
def sidecar(server: Homeserver, name: str, port: int, upstream: int) -> Iterator[None]:
    """Another sidecar with default settings. One of the same name finds the same store."""
    folder = server.folder / name
    folder.mkdir(exist_ok=True)
    (folder / "config").write_text(f"""
        homeserver = {{ url = "http://127.0.0.1:{upstream}", admin_token_file = "../token" }}
        listen = [{{ address = "127.0.0.1:{port}" }}]""")
    with serving([server.command[0], "--config", folder / "config"], port, folder / "log"):
        yield


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


class Device:
    """Syncs as a client does: with a stored filter, from the last token."""

    def __init__(self, user: Client, port: int, threads_apart: bool) -> None:
        definition = {"room": {"timeline": {"unread_thread_notifications": threads_apart}}}
        self.filter = user.ok("POST", f"/user/{user.user_id}/filter", definition)["filter_id"]
        self.since = user.ok("GET", f"/sync?filter={self.filter}")["next_batch"]
        self.client = user.at(port)

    def unread_in(self, room: str) -> int:
        reply = self.client.ok("GET", f"/sync?filter={self.filter}&since={self.since}")
        self.since = reply["next_batch"]
        return int(reply["rooms"]["join"][room]["unread_notifications"]["notification_count"])


def wave(server: Homeserver, admin: Client, threads_apart: bool) -> list[float]:
    """Synapse's CPU for members' syncs, through over direct: during, after, and after a restart."""
    port = free_port()
    owner, spammer, *members = [new_user(admin) for _ in range(2 + 2 * MEMBERS)]
    room = room_with(owner, [spammer, *members])
    for _ in range(UNREAD):
        send(owner, room, ordinary())
    through = [Device(member, port, threads_apart) for member in members[:MEMBERS]]
    direct = [Device(member, server.synapse_port, threads_apart) for member in members[MEMBERS:]]

    def ratio(sender: Client, content: Callable[[], dict[str, Any]], real: int) -> float:
        used = [0.0, 0.0]
        for turn in range(MESSAGES):
            send(sender.at(port), room, content())
            time.sleep(0.2)
            # The groups take turns to go first, since the first fills Synapse's caches.
            for index in turn % 2, 1 - turn % 2:
                before = cpu_seconds(server.synapse_pid)
                counts = {device.unread_in(room) for device in (through, direct)[index]}
                used[index] += cpu_seconds(server.synapse_pid) - before
                if index == 0 and turn == MESSAGES - 1 and counts != {real}:
                    raise SystemExit(f"the counts are {counts}, and should be {real}")
        return used[0] / used[1]

    with sidecar(server, room[1:], port, server.synapse_port):
        ratios = [ratio(spammer, lambda: spam(members), UNREAD), ratio(owner, ordinary, UNREAD + MESSAGES)]
    with sidecar(server, room[1:], port, server.synapse_port):
        return [*ratios, ratio(owner, ordinary, UNREAD + 2 * MESSAGES)]


@contextmanager
def slow_state(synapse_port: int, room: str) -> Iterator[int]:
    """A relay to Synapse that takes its time over the admin API's state of one room."""

    class Relay(BaseHTTPRequestHandler):
        def relay(self) -> None:
            if f"/_synapse/admin/v1/rooms/{room}/state" in unquote(self.path):
                time.sleep(SLOW_SECONDS)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            upstream = http.client.HTTPConnection("127.0.0.1", synapse_port, timeout=60)
            try:
                upstream.request(self.command, self.path, body, dict(self.headers))
                reply = upstream.getresponse()
                self.send_response(reply.status)
                self.end_headers()
                self.wfile.write(reply.read())
            except ConnectionError:
                pass
            finally:
                upstream.close()

        do_GET = do_PUT = do_POST = relay

        def log_message(self, format: str, *args: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield relay.server_port
        finally:
            relay.shutdown()


def beside_a_slow_room(server: Homeserver, admin: Client) -> dict[str, tuple[float, float]]:
    """For each request: its median time without the sidecar, and what that adds, in milliseconds."""
    owner, sender, reader = (new_user(admin) for _ in range(3))
    slow, other = room_with(owner, [sender, reader]), room_with(owner, [sender, reader])
    port = free_port()

    def sync(port: int) -> None:
        unique = json.dumps({"presence": {"not_types": [str(next(NUMBERS))]}}, separators=(",", ":"))
        reader.at(port).ok("GET", "/sync?filter=" + unique.replace('"', "%22"))

    def text(room: str, words: int) -> Callable[[int], None]:
        return lambda port: send(sender.at(port), room, {"body": "word " * words + str(next(NUMBERS))})

    requests: dict[str, Callable[[int], None]] = {
        "A short text without `m.mentions` in that room": text(slow, 1),
        "A long one": text(slow, 40),
        "Spam in that room": lambda port: send(sender.at(port), slow, spam([reader])),
        "A sync that shows the spam": sync,
        "A long text in another room": text(other, 40),
    }
    figures = {}
    with slow_state(server.synapse_port, slow) as relay, sidecar(server, "slow", port, relay):
        for label, request in requests.items():
            times: dict[int, list[float]] = {port: [], relay: []}
            for target in [port, relay] * 7:
                started = time.perf_counter()
                request(target)
                times[target].append((time.perf_counter() - started) * 1000)
            figures[label] = median(times[relay]), median(times[port]) - median(times[relay])
    return figures

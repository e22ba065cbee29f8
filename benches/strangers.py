"""What requests with a false token or signature cost Synapse, and what one sender's history costs."""

import http.client
import json
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from local_server import REMOTE_NAME, SERVER_NAME, Client, Homeserver, free_port
from on_synapse import NUMBERS, cpu_seconds, sidecar

# Half of each go through the sidecar. None is sent twice, since Synapse remembers a false token.
FORGED_TRANSACTIONS = 200
FALSE_SENDS = 2000
EVENTS_IN_TRANSACTION = 50
SIGNED_TRANSACTIONS = 40


@dataclass(frozen=True)
class Request:
    path: str
    body: str
    authorization: str

    def put(self, connection: http.client.HTTPConnection, expected: int) -> Any:
        connection.request("PUT", self.path, self.body, {"Authorization": self.authorization})
        reply = connection.getresponse()
        answer = json.load(reply)
        if reply.status != expected:
            sys.exit(f"{self.path} gave {reply.status}: {answer}")
        return answer


def connect(port: int) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120))


def invented_room() -> str:
    return f"!nowhere{next(NUMBERS)}:{SERVER_NAME}"


def event(room: str, mentions: int) -> dict[str, Any]:
    users = [f"@user{number}:{SERVER_NAME}" for number in range(mentions)]
    return {
        "type": "m.room.message",
        "room_id": room,
        "sender": f"@sender:{REMOTE_NAME}",
        "content": {"msgtype": "m.text", "body": f"look {next(NUMBERS)}", "m.mentions": {"user_ids": users}},
        "origin_server_ts": int(time.time() * 1000),
        "depth": 50,
        "prev_events": [],
        "auth_events": [],
    }


def signed(server: Homeserver, transactions: list[list[dict[str, Any]]]) -> Iterator[Request]:
    """Signs them with a new key. That is put in Synapse's database, so that it asks no server for it."""
    by_path = {f"/_matrix/federation/v1/send/{next(NUMBERS)}": events for events in transactions}
    work = json.dumps({"origin": REMOTE_NAME, "destination": SERVER_NAME, "transactions": by_path})
    command = [server.programs / "python", Path(__file__).with_name("signing.py")]
    output = json.loads(
        subprocess.run(command, input=work, text=True, stdout=subprocess.PIPE, check=True).stdout
    )
    now = int(time.time() * 1000)
    with closing(sqlite3.connect(server.folder / "homeserver.db", timeout=60)) as database, database:
        database.execute(
            "INSERT INTO server_keys_json VALUES (?, 'ed25519:bench', ?, ?, ?, ?)",
            (REMOTE_NAME, REMOTE_NAME, now, now + 86_400_000, json.dumps(output["keys"]).encode()),
        )
    return (Request(path, it["body"], it["header"]) for path, it in output["transactions"].items())


def refusals(server: Homeserver, requests: list[Request]) -> float:
    """Synapse's CPU for requests that it refuses, through a new sidecar over direct. They take turns."""
    port, used = free_port(), [0.0, 0.0]
    with sidecar(server, f"refusals{port}", port, server.synapse_port):
        time.sleep(2)
        with connect(port) as through, connect(server.synapse_port) as direct:
            requests[0].put(direct, 401)
            size = len(requests) // 10
            for start in range(0, len(requests), size):
                for index, connection in enumerate([through, direct]):
                    before = cpu_seconds(server.synapse_pid)
                    for request in requests[start + index : start + size : 2]:
                        request.put(connection, 401)
                    # The sidecar's lookups can outlast the request that caused them.
                    time.sleep(0.5)
                    used[index] += cpu_seconds(server.synapse_pid) - before
    return used[0] / used[1]


def history(server: Homeserver, requests: list[Request]) -> tuple[float, float, float]:
    """The sidecar's CPU in ms for an early and a late transaction, and the seconds that all of them took."""
    used, started = [], time.monotonic()
    with connect(server.port) as connection:
        for request in requests:
            before = cpu_seconds(server.sidecar_pid)
            results = request.put(connection, 200)["pdus"]
            if list(results.values()) != [{}] * EVENTS_IN_TRANSACTION:
                sys.exit(f"Synapse did not accept the events: {results}")
            time.sleep(0.2)
            used.append((cpu_seconds(server.sidecar_pid) - before) * 1000)
    return median(used[:5]), median(used[-5:]), time.monotonic() - started


def measure(server: Homeserver, user: Client) -> tuple[dict[str, float], tuple[float, float, float]]:
    """The ratio for each kind of refused request, and the result of `history`."""
    room = user.ok("POST", "/createRoom", {"room_version": "11"})["room_id"]
    events = range(EVENTS_IN_TRANSACTION)
    invented = [[event(invented_room(), 21) for _ in events] for _ in range(FORGED_TRANSACTIONS)]
    real = [[event(room, 400) for _ in events] for _ in range(SIGNED_TRANSACTIONS)]
    requests = list(signed(server, invented + real))
    # Another transaction's signature is false for these.
    false_signature = requests[-1].authorization
    forged = [replace(it, authorization=false_signature) for it in requests[:FORGED_TRANSACTIONS]]
    paths = (f"/_matrix/client/v3/rooms/{invented_room()}/send/m.room.message/1" for _ in range(FALSE_SENDS))
    sends = [Request(path, '{"body":"hello"}', f"Bearer false{next(NUMBERS)}") for path in paths]
    ratios = {
        "A transaction with a false signature": refusals(server, forged),
        "A send with a false token": refusals(server, sends),
    }
    return ratios, history(server, requests[FORGED_TRANSACTIONS:])

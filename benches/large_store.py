"""The rows of a store that has been in heavy use, as SQL that SQLite and PostgreSQL both take."""

import json
import random
import time
from collections.abc import Iterator
from itertools import islice
from typing import Any

import replies

Row = tuple[str | int, ...]
SERVICE = "@astrocyte:localhost"
MODERATOR = "@moderator:localhost"
DAY_MS = 86_400_000
BROADCAST = "broadcast-large-0"


def record(kind: str, key: str, value: Any, at: int) -> Row:
    return kind, key, json.dumps(value), at


def reports(times: list[int], accused: str, rng: random.Random) -> Iterator[Row]:
    """Half are open. A tenth are about `accused`, and the rest about many users."""
    for number, at in enumerate(times):
        subject = accused if number % 10 == 0 else f"@spammer{rng.randrange(len(times) // 5 + 1)}:example.org"
        key, room = f"report-{number}", replies.identifier("!", rng)
        closure = {"decision": "resolved", "by": MODERATOR, "at": at, "delivery": "delivered"}
        report = {
            "reporter": f"@user{number % 5000}:localhost",
            "kind": "event",
            "entity": replies.identifier("$", rng),
            "moderators": [MODERATOR],
            "created_at": at,
            "creation": {"made": room},
            "is_open": True,
            "sender": subject,
            "seen_in": replies.identifier("!", rng),
            "is_indexed": True,
            "closure": closure if number % 4 > 1 else None,
        }
        yield record("report", key, report, at)
        yield record("report_room", room, key, at)
        yield record("report_subject", f"{number:024} {number:024}", True, at)


def notices(times: list[int], accused: str, rng: random.Random) -> Iterator[Row]:
    """One broadcast made them all. A tenth wait for a reply, and a hundredth are to `accused`."""
    for number, at in enumerate(times):
        user, room = f"@user{number}:localhost", replies.identifier("!", rng)
        notice = {
            "genuine": True,
            "sender": SERVICE,
            "recipient": accused if number % 100 == 0 else user,
            "created_at": at,
            "broadcast": BROADCAST,
            "joined_at": at,
            "awaits": {"reply": {"since": at, "latest": at}} if number % 10 == 1 else "nothing",
        }
        delivery = {
            "creation": {"made": room},
            "outcome": {"result": "sent", "room_id": room, "joined": True},
        }
        yield record("notice_room", room, notice, at)
        yield record("notice_delivery", f"{BROADCAST} {times[0]} {user}", delivery, at)


def broadcast(times: list[int]) -> Iterator[Row]:
    payload = {
        "name": "New terms",
        "content": {"msgtype": "m.text", "body": "Please read them."},
        "preset": "replyable",
        "leavable": False,
        "recipients": [f"@user{number}:localhost" for number in range(len(times))],
    }
    yield BROADCAST, "broadcast", json.dumps(payload), times[0], 0, "", 1, times[-1]


def verdicts(times: list[int], rng: random.Random) -> Iterator[Row]:
    for number, at in enumerate(times):
        verdict = {
            "room": replies.identifier("!", rng),
            "at": at,
            "reason": rng.choice(["repeats", "mentions", "traffic"]),
            "spared": [],
            "sender": f"@spammer{number % 5000}:example.org",
            "count": 6,
            "limit": 5,
        }
        yield record("verdict", replies.identifier("$", rng), verdict, at)


def audit(times: list[int], rng: random.Random) -> Iterator[Row]:
    actions = ["report.show", "report.resolve", "notice.reply", "room.block"]
    for number, at in enumerate(times):
        yield f"entry-{number}", at, MODERATOR, rng.choice(actions), replies.identifier("!", rng)


def inserts(table: str, rows: Iterator[Row]) -> Iterator[str]:
    def literal(value: str | int) -> str:
        return str(value) if isinstance(value, int) else "'" + value.replace("'", "''") + "'"

    while batch := list(islice(rows, 500)):
        values = ",\n".join(f"({', '.join(map(literal, row))})" for row in batch)
        yield f"INSERT INTO {table} VALUES {values};\n"


def script(count: int, accused: str) -> str:
    """Adds `count` each of reports, notices, audit entries and verdicts, spread over the last day."""
    rng, start = random.Random(5), int(time.time() * 1000) - DAY_MS
    times = [start + number * (DAY_MS - 60_000) // count for number in range(count)]
    return "".join(
        [
            *inserts("records", reports(times, accused, rng)),
            *inserts("records", notices(times, accused, rng)),
            *inserts("records", verdicts(times, rng)),
            *inserts("jobs", broadcast(times)),
            *inserts("audit", audit(times, rng)),
        ]
    )

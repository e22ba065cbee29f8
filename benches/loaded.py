"""The sidecar as a busy server runs it: every feature on, and a full store."""

import json
import random
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import load
import replies
import servers
from local_server import free_port
from servers import Running

import policy

RECORDS = 10_000


def settings() -> str:
    return f"""
        notices = {{ appeals = true }}
        reports = {{ moderators = ["@moderator:example.org"] }}
        suppression = {{ push_relay = {{ url = "http://127.0.0.1:{free_port()}" }} }}
        console = {{ address = "127.0.0.1:{free_port()}" }}
        {policy.CONFIG}
    """


def missed(blocked_room: str, deleted_room: str, now: int) -> list[dict[str, Any]]:
    """A device that lacks a room which is still blocked, and has been told of a deleted one."""
    start = {"account_data": 0, "events": 0, "receipts": 0}
    ranges = {"at": now, "first": start, "latest": start}
    gap = {"gap": {"device": "A", "since": "s0"}}
    return [
        {"room": deleted_room, "kind": "leave", **ranges, "until": {**start, "events": 1}},
        {"room": blocked_room, "kind": gap, **ranges, "until": None},
    ]


def fill_store(file: Path, count: int) -> None:
    """So many each of blocks, notices, verdicts and users with something to catch up on."""
    rng, now = random.Random(7), int(time.time() * 1000)
    records: list[tuple[str, str, Any]] = []
    for number in range(count):
        blocked, deleted, notice_room, spam_room = (replies.identifier("!", rng) for _ in range(4))
        # The user whose syncs are measured is one of them.
        user = f"@user{number}:example.org" if number else replies.USER
        verdict = {"room": spam_room, "at": now, "reason": "repeats", "spared": [user]}
        notice = {"genuine": True, "sender": replies.USER, "recipient": user, "created_at": now}
        records += [
            ("verdict", replies.identifier("$", rng), verdict),
            ("notice_room", notice_room, notice),
            ("room_block", blocked, {"by": replies.USER, "seen_at": now, "room_version": "12"}),
            ("sync_debt", user, missed(blocked, deleted, now)),
        ]
    rows = [(kind, key, json.dumps(value), now) for kind, key, value in records]
    with closing(sqlite3.connect(file)) as store, store:
        store.executemany("INSERT INTO records VALUES (?, ?, ?, ?)", rows)


@contextmanager
def proxy(
    name: str, binary: Path, folder: Path, upstream: int, cores: str = servers.PROXY_CORE, more: str = ""
) -> Iterator[Running]:
    """As `servers.proxy`, and loaded if it is the sidecar. `more` are further settings."""
    if name == "Astrocyte":
        with servers.proxy(name, binary, folder, upstream):
            pass
        fill_store(folder / "astrocyte.db", RECORDS)
        policy.seed_rules(folder / "astrocyte.db", policy.RULES)
    with servers.proxy(name, binary, folder, upstream, cores, more + settings()) as running:
        if name == "Astrocyte":
            if load.metric(running.internal_port, "records") < 3 * RECORDS + policy.RULES:
                sys.exit("the sidecar did not load the records")
            policy.wait_until_settled(running.internal_port)
            # From its first spam on, the sidecar follows each sync of a device.
            load.fetch(running.port, load.sync("first_spam"))
        yield running

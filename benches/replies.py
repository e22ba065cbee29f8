"""The canned replies, in the form that Synapse writes."""

import base64
import itertools
import json
import random
import re
from typing import Any

WORDS = "the build is green again so please review my branch when you have a minute café 🙂".split()
USER = "@reader:example.org"


def identifier(sigil: str, rng: random.Random) -> str:
    return sigil + base64.urlsafe_b64encode(rng.randbytes(32)).decode().rstrip("=")


def event(rng: random.Random, kind: str, content: Any, **more: Any) -> dict[str, Any]:
    return {
        "content": content,
        "event_id": identifier("$", rng),
        "origin_server_ts": 1_790_000_000_000 + rng.randrange(10**9),
        "sender": f"@person{rng.randrange(500)}:example.org",
        "type": kind,
        "unsigned": {"age": rng.randrange(10**7), "membership": "join"},
        **more,
    }


def message(rng: random.Random, mentions: int) -> dict[str, Any]:
    users = [f"@person{number}:example.org" for number in rng.sample(range(500), mentions)]
    body = " ".join(rng.choices(WORDS, k=rng.randrange(4, 40)))
    content = {"body": body, "m.mentions": {"user_ids": users} if users else {}, "msgtype": "m.text"}
    return event(rng, "m.room.message", content)


def room(rng: random.Random, messages: int, spam: bool, state: bool) -> dict[str, Any]:
    timeline = [message(rng, rng.choice([0, 0, 0, 1, 2])) for _ in range(messages)]
    if spam:
        timeline[-1] = message(rng, 25)
    events = []
    if state:
        events.append(event(rng, "m.room.create", {"room_version": "12"}, state_key=""))
        for number in range(29):
            content = {"displayname": f"Person {number}", "membership": "join"}
            user = f"@person{number}:example.org"
            events.append(event(rng, "m.room.member", content, state_key=user))
    return {
        "account_data": {"events": []},
        "ephemeral": {"events": []},
        "state": {"events": events},
        "summary": {},
        "timeline": {"events": timeline, "limited": state, "prev_batch": "s1_2_3_4"},
        "unread_notifications": {"highlight_count": 0, "notification_count": 2},
    }


def encode(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def chat(spam: bool = False) -> bytes:
    """About 2 KB: a few new messages in one room."""
    rng = random.Random(11 if spam else 1)
    joined = {identifier("!", rng): room(rng, 5, spam, state=False)}
    return encode({"next_batch": "s2_3_4_5", "rooms": {"join": joined}})


def initial_sync(megabytes: int, spam: bool) -> bytes:
    """Rooms of 50 events each, and push rules. With `spam`, 1% of the events need the marker."""
    rng = random.Random(2 + spam)
    count = megabytes * 1_000_000 // len(encode(room(rng, 20, spam=False, state=True)))
    joined = {
        identifier("!", rng): room(rng, 20, spam and number % 2 == 0, state=True) for number in range(count)
    }
    rules = {"global": {"override": [{"rule_id": ".m.rule.master", "actions": []}]}}
    account_data = {"events": [{"content": rules, "type": "m.push_rules"}]}
    return encode({"next_batch": "s1", "account_data": account_data, "rooms": {"join": joined}})


def with_distinct_senders(body: bytes) -> bytes:
    """The same reply with a new sender for every event, as in the member list of a huge room."""
    numbers = itertools.count()
    return re.sub(rb'"sender":"@person\d+', lambda _: b'"sender":"@person%d' % next(numbers), body)


def in_chunks(body: bytes) -> bytes:
    """A whole HTTP reply, with one chunk as from Synapse."""
    return b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)


# One reply that serves for each lookup that the sidecar makes, and for a send.
LOOKUP = encode({"user_id": USER, "device_id": "A", "state": [], "block": False, "notifications": []})
# For the notice that tells the moderators of a wave of spam.
CREATED = encode({"room_id": "!notice:example.org"})

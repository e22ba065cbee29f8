"""A small community's evening, which leaves work in the console for the demo and its pictures."""

import json
import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from local_server import SERVER_NAME, Client, Homeserver


def command(server: Homeserver, *arguments: str) -> Any:
    done = subprocess.run([*server.command, "--json", *arguments], capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(f"astrocyte {' '.join(arguments)} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not holds():
        if time.monotonic() > deadline:
            sys.exit(f"Gave up waiting for {what}.")
        time.sleep(0.5)


def account(admin: Client, name: str) -> Client:
    """An account without a password, which is quicker to make."""
    user_id = f"@{name}:{SERVER_NAME}"
    admin.ok("PUT", f"/_synapse/admin/v2/users/{user_id}", {})
    token = admin.ok("POST", f"/_synapse/admin/v1/users/{user_id}/login", {})["access_token"]
    return Client(admin.port, user_id, token)


def public_room(owner: Client, name: str, members: list[Client]) -> str:
    request = {"preset": "public_chat", "name": name, "room_alias_name": name.lower().replace(" ", "-")}
    room: str = owner.ok("POST", "/createRoom", request)["room_id"]
    for member in members:
        member.ok("POST", f"/rooms/{room}/join", {})
    return room


def send(sender: Client, room: str, body: str, mentions: list[str] | None = None) -> str:
    content = {"msgtype": "m.text", "body": body, "m.mentions": {"user_ids": mentions or []}}
    path = f"/rooms/{room}/send/m.room.message/{secrets.token_hex(8)}"
    event: str = sender.ok("PUT", path, content)["event_id"]
    return event


def report(reporter: Client, room: str, event: str, reason: str) -> None:
    reporter.ok("POST", f"/rooms/{room}/report/{event}", {"reason": reason})


def add_spam(advertiser: Client, room: str, members: list[Client]) -> str:
    """Sends a mass mention and a run of repeats, and returns the first one's event ID."""
    crowd = [f"@visitor{number}:{SERVER_NAME}" for number in range(25)]
    names = [member.user_id for member in members]
    first = send(advertiser, room, "Double your savings in a week: https://coins.example", names + crowd)
    for number in range(9):
        offer = "You have won a gift card. Claim it today at https://prizes.example before it expires."
        send(advertiser, room, offer, [names[number % len(names)], crowd[number]])
    return first


def add_appeal(server: Homeserver, admin: Client, user: Client) -> None:
    admin.ok("PUT", f"/_matrix/client/v1/admin/suspend/{user.user_id}", {"suspended": True})
    message = "Your account is **suspended** for posting the same link in many rooms. You can answer here."
    options = ["--to", user.user_id, "--replyable", "--name", "Your account is suspended", "-m", message]
    [sent] = command(server, "notice", "send", *options)
    send(user, sent["room_id"], "Someone else had my password. I have changed it. Can you look again?")


def add_policy_list(server: Homeserver, curator: Client, banned_room: str) -> None:
    """Follows a list that bans a room, a server and a user, and has one rule that is too broad."""
    room = public_room(curator, "Shared bans", [])
    rules = [
        ("room", banned_room, "Counterfeit goods"),
        ("server", "spam.example", "Open registration, used for spam"),
        ("user", "@scammer:other.example", "Phishing"),
        ("user", "@*:*", "A mistake"),
    ]
    for number, (kind, entity, reason) in enumerate(rules):
        rule = {"entity": entity, "recommendation": "m.ban", "reason": reason}
        curator.ok("PUT", f"/rooms/{room}/state/m.policy.rule.{kind}/rule{number}", rule)
    with (server.folder / "astrocyte.toml").open("a") as config:
        config.write(f'\n[[policy.lists]]\nroom = "#shared-bans:{SERVER_NAME}"\nblock_rooms = true\n')
    os.kill(server.sidecar_pid, signal.SIGHUP)
    wait_until("the list's block", lambda: banned_room in json.dumps(command(server, "room", "list-blocked")))


def add_cases(server: Homeserver, admin: Client) -> None:
    """Leaves open and closed reports, an appeal, a broadcast, blocked rooms, spam and a policy list."""
    names = ["reporter", "member", "advertiser", "troll", "seller", "appellant"]
    reporter, member, advertiser, troll, seller, appellant = (account(admin, name) for name in names)
    earlier = len(command(server, "report", "list"))
    terms = "The server will be away on **Saturday** from 21:00 to 22:00 UTC, for an upgrade."
    command(server, "notice", "send", "--all", "--leavable", "--name", "Planned maintenance", "-m", terms)

    room = public_room(admin, "Gardening", [reporter, member, advertiser, troll])
    question = send(member, room, "Does anyone know why my tomatoes split?")
    report(troll, room, question, "Boring.")
    shop = public_room(seller, "Cheap accounts", [reporter])
    reporter.ok("POST", f"/rooms/{shop}/report", {"reason": "It sells stolen accounts."})
    insult = send(troll, room, "Only a fool would have to ask that. Leave and do not come back.")
    report(member, room, insult, "This is the third time this week.")
    advert = add_spam(advertiser, room, [reporter, member])
    reporter.ok("POST", f"/users/{advertiser.user_id}/report", {"reason": "Posts nothing but links."})
    report(member, room, advert, "Spam.")
    report(reporter, room, advert, "A scam, and it pinged the whole room.")

    phishing = public_room(seller, "Account support", [])
    command(server, "room", "block", phishing, "--reason", "It asks visitors for their passwords.")
    add_policy_list(server, account(admin, "curator"), public_room(seller, "Cheap watches", []))
    add_appeal(server, admin, appellant)

    def are_reports_ready() -> bool:
        return sum(it["room_id"] is not None for it in command(server, "report", "list")) == earlier + 6

    wait_until("the reports' rooms", are_reports_ready)
    command(server, "report", "dismiss", "--about", member.user_id, "-m", "This breaks no rule.")

#!/usr/bin/env python3
"""Builds Astrocyte, starts a local Synapse behind it, shows each feature, and leaves a console."""

import argparse
import json
import secrets
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from demo_cases import add_cases
from local_server import SERVER_NAME, Client, Homeserver, build, free_port, homeserver

SETTINGS = f"""[notices]
appeals = true

# On a busy machine the default would give up on a verdict or a count, and the tour would fail.
[suppression]
max_delay_ms = 30000

[reports]
moderators = ["@admin:{SERVER_NAME}"]
"""


@contextmanager
def demo_server(binary: Path, port: int = 0, console_port: int = 0) -> Iterator[tuple[Homeserver, str]]:
    """Yields the servers and the console's URL. Each port is used if it is free."""
    console = f"127.0.0.1:{free_port(console_port)}"
    settings = f'{SETTINGS}\n[console]\naddress = "{console}"\n'
    with (
        tempfile.TemporaryDirectory(prefix="astrocyte-demo-") as folder,
        homeserver(binary, Path(folder), settings, port) as server,
    ):
        yield server, f"http://{console}"


def show(who: Client, method: str, path: str, body: Any = None, expect: int = 200) -> Any:
    status, reply = who.call(method, path, body)
    sent = "" if body is None else json.dumps(body)
    print(f"  {who.user_id}: {method} {path} {sent[:110]}{'...' if len(sent) > 110 else ''}")
    print(f"    {status} {json.dumps(reply)}")
    if status != expect:
        sys.exit(f"That should have been {expect}.")
    return reply


def say(who: Client, room: str, body: str, mentions: list[str], expect: int = 200) -> Any:
    content = {"msgtype": "m.text", "body": body, "m.mentions": {"user_ids": mentions}}
    path = f"/rooms/{room}/send/m.room.message/{secrets.token_hex(2)}"
    return show(who, "PUT", path, content, expect)


def run(server: Homeserver, *arguments: str) -> str:
    print(f"  $ astrocyte {shlex.join(arguments)}")
    done = subprocess.run([*server.command, *arguments], capture_output=True, text=True, check=True)
    print("".join(f"    {line}\n" for line in done.stdout.splitlines()), end="")
    return done.stdout


def notices(server: Homeserver, admin: Client, user: Client) -> None:
    print("\nServer notices (MSC4279): a notice cannot be left until its sender allows it")
    show(user, "POST", "/createRoom", {"preset": "org.matrix.msc4279.notice"}, 403)
    run(server, "notice", "send", "--to", user.user_id, "--replyable", "-m", "You are **suspended**.")
    joined = user.ok("GET", "/sync")["rooms"]["join"]
    room = next(room for room, view in joined.items() if "m.server_notice" in json.dumps(view))
    show(user, "POST", f"/rooms/{room}/leave", {}, 403)

    print("\nAppeals: a suspended user can answer a notice, and do nothing else")
    suspension = f"/_matrix/client/v1/admin/suspend/{user.user_id}"
    show(admin, "PUT", suspension, {"suspended": True})
    say(user, room, "That was not me.", [])
    show(user, "POST", "/createRoom", {}, 403)
    run(server, "notice", "list", "--waiting")
    run(server, "notice", "reply", room, "-m", "You are right. Sorry.")
    run(server, "notice", "show", room)
    run(server, "notice", "release", room)
    admin.ok("PUT", suspension, {"suspended": False})


def suppression(spammer: Client, user: Client, room: str) -> str:
    print("\nSuppression (MSC4184): a mass mention is marked and not counted")
    crowd = [f"@user{number}:{SERVER_NAME}" for number in range(25)]
    spam: str = say(spammer, room, "Buy now", [user.user_id, *crowd])["event_id"]
    say(spammer, room, "An ordinary mention", [user.user_id])
    view = user.ok("GET", "/sync?full_state=true")["rooms"]["join"][room]
    print(f"  {user.user_id}: GET /sync")
    for event in view["timeline"]["events"][-2:]:
        print(f"    {event['content']['body']!r} has unsigned {json.dumps(event['unsigned'])}")
    print(f"    {json.dumps(view['unread_notifications'])}")
    if view["unread_notifications"]["highlight_count"] != 1:
        sys.exit("Only the ordinary mention should count.")
    return spam


def reports(server: Homeserver, admin: Client, user: Client, room: str, event: str) -> None:
    print("\nReports (MSC4226): the Report button makes a room for the moderators")
    show(user, "POST", f"/rooms/{room}/report/{event}", {"reason": "Spam"})
    deadline = time.monotonic() + 60
    sync = admin.ok("GET", "/sync")
    while "msc4226.report" not in json.dumps(sync) and time.monotonic() < deadline:
        sync = admin.ok("GET", f"/sync?timeout=5000&since={sync['next_batch']}")
    run(server, "report", "list")


def blocking(admin: Client, spammer: Client, user: Client) -> None:
    print("\nRoom blocking (MSC4390): a blocked room takes nothing, and a deleted one is gone")
    room = spammer.ok("POST", "/createRoom", {"name": "Spam", "room_alias_name": "spam"})["room_id"]
    path = f"/_matrix/client/v1/admin/rooms/{room}"
    show(user, "PUT", f"{path}/blocked", {"blocked": True}, 403)
    show(admin, "PUT", f"{path}/blocked", {"blocked": True})
    say(spammer, room, "Anyone there?", [], 403)
    show(admin, "DELETE", path, {"block": True})
    deadline = time.monotonic() + 60
    while not admin.ok("GET", f"{path}/status")["done"] and time.monotonic() < deadline:
        time.sleep(0.2)
    show(admin, "GET", f"{path}/status")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exit", action="store_true", help="stop after the tour")
    parser.add_argument("--port", type=int, default=8080, help="the port to use, if it is free")
    parser.add_argument("--console-port", type=int, default=8090, help="the console's, if it is free")
    parser.add_argument("--binary", type=Path, help="use this build instead of making one")
    arguments = parser.parse_args()
    for stop in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
        signal.signal(stop, lambda *_: sys.exit(0))

    binary = arguments.binary.resolve() if arguments.binary else build("dev")
    with demo_server(binary, arguments.port, arguments.console_port) as (server, console):
        admin = server.register("admin", admin=True)
        user, spammer = server.register("user"), server.register("spammer")
        room = admin.ok("POST", "/createRoom", {"preset": "public_chat", "name": "Chat"})["room_id"]
        for member in user, spammer:
            member.ok("POST", f"/rooms/{room}/join", {})

        notices(server, admin, user)
        reports(server, admin, user, room, suppression(spammer, user, room))
        blocking(admin, spammer, user)
        print("\nEvery privileged action is on record")
        run(server, "audit")
        if arguments.exit:
            return

        print("\nLeaving a few cases in the console", flush=True)
        add_cases(server, admin)
        print(f"\nPoint a Matrix client at http://127.0.0.1:{server.port} and log in:")
        for account in admin, user, spammer:
            print(f"  {account.user_id:<20} password {account.password}")
        print(f"Run commands with: {shlex.join(map(str, server.command))} --help")
        print(f"\nThe console is at {console}")
        print(f"Sign in as {admin.user_id} with the password {admin.password}")
        print("Press Ctrl-C to stop. Nothing is kept.", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()

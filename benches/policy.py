#!/usr/bin/env python3
"""Measures what policy lists cost the sidecar and what they spare Synapse, and prints Markdown tables."""

import argparse
import base64
import hashlib
import json
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

sys.path.append(str(Path(__file__).resolve().parent.parent / "deploy"))

import load  # noqa: E402
import on_synapse  # noqa: E402
import policy_invites  # noqa: E402
import replies  # noqa: E402
import servers  # noqa: E402
from local_server import build  # noqa: E402

RULES = 50_000
LIST = "#bans:lists.example"
# A line for the top level of a configuration, with which the seeded rules apply.
CONFIG = f'policy = {{ lists = [{{ room = "{LIST}" }}] }}'

SEND = "/_matrix/client/v3/rooms/%21room%3Aexample.org/send/m.room.message/1"
# Makes wrk send a new text each time, so that no detector sees a repeat.
SEND_SCRIPT = """
local count = 0
request = function()
    count = count + 1
    local body = '{"msgtype":"m.text","body":"hello ' .. count .. '","m.mentions":{}}'
    return wrk.format("PUT", nil, nil, body)
end
"""


def made_up_rule(number: int, rng: random.Random) -> dict[str, str]:
    """Of each 20 rules, two are globs, two are hashes, two name servers and 14 name users."""
    name = "".join(rng.choices("abcdefghijklmnopqrstuvwxyz", k=10))
    rule = {"kind": "user", "event_id": replies.identifier("$", rng), "recommendation": "ban"}
    place = number % 20
    if place == 0:
        # Some share their server with the senders in the canned replies.
        globs = [f"@{name}*:example.org", f"@*:{name}.example", f"@*{name}*:*"]
        return {**rule, "entity": rng.choice(globs), "reason": "spam"}
    if place == 1:
        return {**rule, "kind": "server", "entity": f"*.{name}.example", "reason": "spam"}
    if place < 4:
        digest = hashlib.sha256(f"@{name}:example.org".encode()).digest()
        return {**rule, "recommendation": "takedown", "sha256": base64.b64encode(digest).decode().rstrip("=")}
    if place < 6:
        return {**rule, "kind": "server", "entity": f"{name}.example", "reason": "spam"}
    return {**rule, "entity": f"@{name}:example.org", "reason": "spam"}


def seed_rules(store_path: Path, count: int) -> None:
    """Writes a stored copy of the list in `CONFIG` into the SQLite store of a stopped sidecar."""
    rng, now, room = random.Random(5), int(time.time() * 1000), "!bans:lists.example"
    shards: dict[str, dict[str, Any]] = {}
    for number in range(count):
        rule = made_up_rule(number, rng)
        key = f"m.policy.rule.{rule['kind']} {replies.identifier('', rng)}"
        shard = f"{LIST}/{hashlib.sha256(key.encode()).digest()[0]:02x}"
        shards.setdefault(shard, {})[key] = rule
    records = [("policy_rules", key, rules) for key, rules in shards.items()]
    records.append(
        ("policy_list", LIST, {"resolved_to": room, "room_id": room, "rules_from": room, "read_at": now})
    )
    with closing(sqlite3.connect(store_path)) as store, store:
        rows = [(kind, key, replies.encode(value).decode(), now) for kind, key, value in records]
        store.executemany("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", rows)


def wait_until_settled(internal_port: int) -> None:
    """The canned origin has no list. Waits until the sidecar has noted that, and indexed the rules anew."""
    deadline = time.monotonic() + 120
    while load.metric(internal_port, "policy_lists_failing") != 1:
        if time.monotonic() > deadline:
            sys.exit("the sidecar did not try to read the list")
        time.sleep(0.2)


@contextmanager
def sidecar(binary: Path, folder: Path, upstream: int, rules: int) -> Iterator[servers.Running]:
    """A sidecar on the proxies' core that holds this many rules."""
    if rules:
        # The first start makes the store.
        with servers.proxy("Astrocyte", binary, folder, upstream):
            pass
        seed_rules(folder / "astrocyte.db", rules)
    with servers.proxy("Astrocyte", binary, folder, upstream, settings=CONFIG if rules else "") as running:
        if rules:
            wait_until_settled(running.internal_port)
        yield replace(running, name=f"{rules:,} rules")
        if load.metric(running.internal_port, 'records{kind="policy_rules"}') != rules:
            sys.exit("the sidecar did not hold the rules")


def cpu_us(target: servers.Running, path: str, options: list[str], seconds: int) -> float:
    """The sidecar's CPU time for one request. It fails unless every reply is a 200."""
    command = ["taskset", "-c", servers.LOAD_CORE, "wrk", "-t1", f"-d{seconds}s", "--timeout=30s", *options]
    command += [part for header in load.HEADERS for part in ("-H", header)]
    before = on_synapse.cpu_seconds(target.pid)
    text = subprocess.check_output([*command, f"http://127.0.0.1:{target.port}{path}"], text=True)
    used = on_synapse.cpu_seconds(target.pid) - before
    if "Non-2xx" in text or "Socket errors" in text:
        sys.exit(f"{path} failed with {target.name}:\n{text}")
    return used * 1e6 / max(1, int(load.find(r"(\d+) requests in", text)[0]))


def side_by_side(pair: list[servers.Running], path: str, options: list[str], seconds: int) -> list[float]:
    """Loads both at once. In turns, the machine's own swings would be as large as their difference."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda target: cpu_us(target, path, options, seconds), pair))


def cost(binary: Path, folder: Path, rounds: int, seconds: int) -> None:
    script = folder / "send.lua"
    script.write_text(SEND_SCRIPT)
    print(f"\n| CPU for one | With no rules | With {RULES:,}, over none |\n|---|---|---|")
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin(folder))
        pair = [stack.enter_context(sidecar(binary, folder / str(it), origin, it)) for it in (0, RULES)]
        for label, path, options in [
            ("Send", SEND, ["-c16", "-s", str(script)]),
            ("2 KB sync", load.sync("chat"), ["-c64"]),
            ("5 MB initial sync", load.initial_sync("initial5"), ["-c2"]),
            ("The same, with a new sender for every event", load.initial_sync("distinct5"), ["-c2"]),
        ]:
            # The first round only warms both.
            rounds_of_both = [side_by_side(pair, path, options, seconds) for _ in range(rounds + 1)]
            samples = list(zip(*rounds_of_both[1:], strict=True))
            ratio = median(listed / plain for plain, listed in zip(*samples, strict=True))
            print(f"| {label} | {median(samples[0]):,.1f} µs | {ratio:.2f} |", flush=True)

        print("\n| Rules | Memory | A command that reads no rule | `policy list` |\n|---|---|---|---|")
        for count, target in zip((0, RULES), pair, strict=True):
            cells = [f"{count:,}", f"{target.memory_kib() / 1024:.0f} MiB"]
            for arguments in ["audit"], ["policy", "list"]:
                started = time.perf_counter()
                config = folder / str(count) / "config"
                json.loads(subprocess.check_output([binary, "--json", "--config", config, *arguments]))
                cells.append(f"{time.perf_counter() - started:.2f} s")
            print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["cost", "invites"], help="one part")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=int, default=2, help="of each measurement")
    parser.add_argument("--invites", type=int, default=1000, help="each way")
    parser.add_argument("--binary", type=Path, help="measure this build instead of making one")
    arguments = parser.parse_args()
    servers.install()
    binary = arguments.binary.resolve() if arguments.binary else build("release")
    with tempfile.TemporaryDirectory(prefix="astrocyte-bench-") as name:
        folder = Path(name)
        # nginx's workers run as another user.
        folder.chmod(0o755)
        if arguments.only != "invites":
            cost(binary, folder, arguments.rounds, arguments.seconds)
        if arguments.only != "cost":
            policy_invites.compare(binary, folder / "invites", arguments.invites)


if __name__ == "__main__":
    main()

"""What signed invites from a listed server cost a real Synapse, through the sidecar and directly."""

import http.client
import json
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import load
import on_synapse
from local_server import SERVER_NAME, Homeserver, free_port, install_synapse, serving, synapse_settings

ORIGIN = "spam.example"
BATCHES = 10

# Run by Synapse's Python, which has the libraries to sign. It prints a public key and the requests.
SIGNER = """
import json, sys, time
from urllib.parse import quote
from signedjson import key as keys, sign
import synapse.api.room_versions as versions
from synapse.crypto.event_signing import add_hashes_and_signatures
from synapse.events import make_event_from_dict

origin, destination, invitees = json.load(sys.stdin)
key, version, requests = keys.generate_signing_key("bench"), versions.RoomVersions.V11, []
for number, invitee in enumerate(invitees):
    common = {"room_id": f"!spam{number}:{origin}", "sender": f"@spammer{number}:{origin}", "depth": 5}
    common.update(origin_server_ts=int(time.time() * 1000), prev_events=[], auth_events=[])
    create = {**common, "type": "m.room.create", "state_key": "", "content": {"room_version": "11"}}
    event = {**common, "type": "m.room.member", "state_key": invitee, "content": {"membership": "invite"}}
    for it in create, event:
        add_hashes_and_signatures(version, it, origin, key)
    event_id = make_event_from_dict(dict(event), version).event_id
    uri = f"/_matrix/federation/v2/invite/{quote(common['room_id'])}/{quote(event_id)}"
    body = {"room_version": "11", "event": event, "invite_room_state": [create]}
    signed = {"method": "PUT", "uri": uri, "origin": origin, "destination": destination, "content": body}
    signature = sign.sign_json(signed, origin, key)["signatures"][origin]["ed25519:bench"]
    header = f'X-Matrix origin="{origin}",destination="{destination}",key="ed25519:bench",sig="{signature}"'
    requests.append({"uri": uri, "header": header, "body": json.dumps(body)})
public = {"ed25519:bench": {"key": keys.encode_verify_key_base64(keys.get_verify_key(key))}}
json.dump({"keys": {"server_name": origin, "verify_keys": public}, "requests": requests}, sys.stdout)
"""


def sign_invites(invitees: list[str]) -> Any:
    order = json.dumps([ORIGIN, SERVER_NAME, invitees])
    return json.loads(
        subprocess.check_output([install_synapse() / "python", "-c", SIGNER], input=order, text=True)
    )


@contextmanager
def federating_synapse(folder: Path) -> Iterator[Homeserver]:
    """A Synapse that takes requests from `ORIGIN`, and can reach no other server."""
    folder.mkdir()
    port, programs = free_port(), install_synapse()
    settings = synapse_settings(port, port)
    settings["listeners"][0]["resources"] = [{"names": ["client", "federation"]}]
    generous = settings["rc_message"]
    settings["rc_invites"] = {"per_room": generous, "per_user": generous, "per_issuer": generous}
    settings["rc_federation"] = {"sleep_limit": 10_000, "reject_limit": 10_000}
    settings["federation_domain_whitelist"] = [ORIGIN]
    settings["send_federation"] = False
    (folder / "homeserver.yaml").write_text(json.dumps(settings))
    with serving([programs / "synapse_homeserver", "-c", "homeserver.yaml"], port, folder / "log") as pid:
        yield Homeserver(folder, programs, port, port, 0, [], pid)


def store_key(server: Homeserver, keys: Any) -> None:
    """Gives Synapse the origin's public key, as if it had fetched that before."""
    now = int(time.time() * 1000)
    columns = "server_name, key_id, from_server, ts_added_ms, ts_valid_until_ms, key_json"
    row = (ORIGIN, "ed25519:bench", ORIGIN, now, now + 86_400_000, json.dumps(keys).encode())
    with closing(sqlite3.connect(server.folder / "homeserver.db", timeout=60)) as database, database:
        database.execute(f"INSERT INTO server_keys_json ({columns}) VALUES (?, ?, ?, ?, ?, ?)", row)


@contextmanager
def sidecar_with_list(binary: Path, server: Homeserver) -> Iterator[int]:
    """A sidecar that follows a real list with a rule against `ORIGIN`. It yields its port."""
    keeper, service = server.register("keeper"), server.register("service", admin=True)
    room = keeper.ok("POST", "/createRoom", {"preset": "public_chat"})["room_id"]
    keeper.ok(
        "PUT", f"/rooms/{room}/state/m.policy.rule.server/1", {"entity": ORIGIN, "recommendation": "m.ban"}
    )
    port, internal, config = free_port(), free_port(), server.folder / "astrocyte.toml"
    config.write_text(f"""
        homeserver = {{ url = "http://127.0.0.1:{server.synapse_port}", admin_token = "{service.token}" }}
        internal = {{ address = "127.0.0.1:{internal}" }}
        listen = [{{ address = "127.0.0.1:{port}" }}]
        policy = {{ lists = [{{ room = "{room}" }}] }}""")
    with serving([binary, "--config", config], port, server.folder / "astrocyte.log"):
        deadline = time.monotonic() + 120
        while load.metric(internal, 'records{kind="policy_rules"}') != 1:
            if time.monotonic() > deadline:
                sys.exit("the sidecar did not read the list")
            time.sleep(0.2)
        yield port


def send_all(port: int, requests: list[dict[str, str]], status: int) -> None:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        for request in requests:
            headers = {"Authorization": request["header"], "Content-Type": "application/json"}
            connection.request("PUT", request["uri"], request["body"].encode(), headers)
            reply = connection.getresponse()
            body = reply.read()
            if reply.status != status:
                sys.exit(f"an invite got {reply.status} and not {status}: {body!r}")


def compare(binary: Path, folder: Path, count: int) -> None:
    """Sends the same invites both ways, in batches that take turns."""
    with federating_synapse(folder) as server:
        admin = server.register("admin", admin=True)
        users = [on_synapse.new_user(admin).user_id for _ in range(20)]
        signed = sign_invites([users[number % len(users)] for number in range(count + 1)])
        store_key(server, signed["keys"])
        warm_up, *requests = signed["requests"]
        with sidecar_with_list(binary, server) as port:
            send_all(server.synapse_port, [warm_up], 200)
            time.sleep(5)
            used = {port: 0.0, server.synapse_port: 0.0}
            for batch in range(BATCHES):
                for target, status in (port, 403), (server.synapse_port, 200):
                    before = on_synapse.cpu_seconds(server.synapse_pid)
                    send_all(target, requests[batch::BATCHES], status)
                    # Synapse goes on working for a moment after its last answer.
                    time.sleep(0.5)
                    used[target] += on_synapse.cpu_seconds(server.synapse_pid) - before
    through, direct = used[port], used[server.synapse_port]
    print("\n| Synapse's CPU for | Direct | Through | Through over direct |\n|---|---|---|---|")
    label = f"{count:,} invites from a listed server"
    print(f"| {label} | {direct:.2f} s | {through:.2f} s | {through / direct:.3f} |", flush=True)

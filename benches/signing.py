"""Signs transactions as another server would. It needs the Python that has Synapse installed.

It reads a JSON object with `origin`, `destination` and `transactions`, which has lists of events by path.
It writes the server's key, and each transaction's body and `Authorization` header.
"""

import json
import sys
from importlib import import_module
from typing import Any

# These are imported by name since not every Python that checks this file has them.
KEYS, SIGN = import_module("signedjson.key"), import_module("signedjson.sign")
EVENTS, VERSIONS = import_module("synapse.crypto.event_signing"), import_module("synapse.api.room_versions")


def main() -> None:
    work = json.load(sys.stdin)
    origin, destination = work["origin"], work["destination"]
    key = KEYS.generate_signing_key("bench")
    signed: dict[str, Any] = {}
    for path, events in work["transactions"].items():
        for event in events:
            EVENTS.add_hashes_and_signatures(VERSIONS.RoomVersions.V11, event, origin, key)
        body = {"origin": origin, "origin_server_ts": 1, "pdus": events}
        request = {
            "method": "PUT",
            "uri": path,
            "origin": origin,
            "destination": destination,
            "content": body,
        }
        signature = SIGN.sign_json(request, origin, key)["signatures"][origin]["ed25519:bench"]
        header = (
            f'X-Matrix origin="{origin}",destination="{destination}",key="ed25519:bench",sig="{signature}"'
        )
        signed[path] = {"body": json.dumps(body), "header": header}
    public = {"ed25519:bench": {"key": KEYS.encode_verify_key_base64(KEYS.get_verify_key(key))}}
    json.dump({"keys": {"server_name": origin, "verify_keys": public}, "transactions": signed}, sys.stdout)


if __name__ == "__main__":
    main()

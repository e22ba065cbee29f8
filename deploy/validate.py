#!/usr/bin/env python3
"""Checks the files in deploy/ with the programs that will read them.

Needs Debian's nginx-light, caddy, prometheus, systemd, openssl and curl.
"""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import textwrap
import urllib.request
from pathlib import Path

from local_server import ROOT, Client, Homeserver, build, free_port, homeserver, serving

DEPLOY = ROOT / "deploy"
os.environ["PATH"] += ":/usr/sbin"


def run(*command: str | Path, stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def expect(what: str, holds: bool) -> None:
    print(f"{'ok' if holds else 'FAILED':<7}{what}")
    if not holds:
        sys.exit(1)


def debian_release() -> str:
    return platform.freedesktop_os_release()["VERSION_CODENAME"]


def adapted(name: str, folder: Path, changes: dict[str, object]) -> Path:
    text = (DEPLOY / name).read_text()
    for old, new in changes.items():
        text = text.replace(old, str(new))
    (folder / Path(name).name).write_text(text)
    return folder / Path(name).name


def systemd(binary: Path, folder: Path) -> None:
    names = "systemd/astrocyte.service", "systemd/astrocyte.socket"
    units = [adapted(name, folder, {"/usr/local/bin/astrocyte": binary}) for name in names]
    expect("systemd-analyze verify", "astrocyte." not in run("systemd-analyze", "verify", *units))
    print(" " * 6, run("systemd-analyze", "security", "--offline=true", units[0]).splitlines()[-1])


def kubernetes(binary: Path, folder: Path) -> None:
    manifest = (DEPLOY / "containers/kubernetes.yaml").read_text()
    (folder / "pod.toml").write_text(textwrap.dedent(manifest.split("toml: |\n")[1].split("---")[0]))
    secrets = "ASTROCYTE_TOKEN=token", "ASTROCYTE_STORE=postgres://localhost/astrocyte"
    expect(
        "the manifest's configuration",
        "valid" in run("env", *secrets, binary, "check", "-c", folder / "pod.toml"),
    )


def exercise(name: str, port: int, user: Client, admin: Client) -> None:
    def curl(method: str, path: str, body: str = "{}") -> tuple[int, str]:
        command = ["curl", "-sk", "--noproxy", "*", "-X", method, "-w", "%{http_code}", "--data-binary", "@-"]
        command += ["-H", f"Authorization: Bearer {user.token}", "-H", "X-Forwarded-For: 192.0.2.1"]
        reply = run(
            *command, "-H", "Content-Type: application/json", f"https://localhost:{port}{path}", stdin=body
        )
        return int(reply[-3:]), reply[:-3]

    notice = admin.ok("POST", "/createRoom", {"preset": "notice", "invite": [user.user_id]})["room_id"]
    leave = curl("POST", f"/_matrix/client/v3/rooms/{notice}/leave")
    expect(f"{name}: a notice cannot be left", "M_CANNOT_LEAVE_SERVER_NOTICE_ROOM" in leave[1])
    curl("POST", f"/_matrix/client/v3/rooms/{notice}/join")
    reply = curl(
        "PUT", f"/_matrix/client/v3/rooms/{notice}/send/m.room.message/1", '{"msgtype":"m.text","body":"Hi"}'
    )
    expect(f"{name}: it can be joined and answered", reply[0] == 200)
    odd = f"/user/{user.user_id}/account_data/{name}%2Fa%23b%2541"
    curl("PUT", f"/_matrix/client/v3{odd}", '{"kept":1}')
    expect(f"{name}: an encoded path arrives whole", user.call("GET", odd) == (200, {"kept": 1}))
    expect(
        f"{name}: a 20 MB upload passes", curl("POST", "/_matrix/media/v3/upload", "x" * 20_000_000)[0] == 200
    )
    expect(
        f"{name}: the support file is served",
        "report_moderator" in curl("GET", "/.well-known/matrix/support", "")[1],
    )
    expect(
        f"{name}: Synapse's admin API is not", curl("GET", "/_synapse/admin/v1/server_version", "")[0] == 404
    )
    sessions = json.dumps(admin.ok("GET", f"/_synapse/admin/v1/whois/{user.user_id}"))
    expect(f"{name}: a forged address is dropped", "192.0.2.1" not in sessions and "curl" in sessions)


def proxies(server: Homeserver, folder: Path) -> None:
    cert, key = folder / "cert.pem", folder / "key.pem"
    subject = "-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, "-keyout", key, "-out", cert)
    admin, port = server.register("admin", admin=True), free_port()
    shared: dict[str, object] = {
        "127.0.0.1:8080": f"127.0.0.1:{server.port}",
        "matrix.example.org": "localhost",
    }

    listeners = {"listen 443": f"listen 127.0.0.1:{port}", "listen 8448": f"listen 127.0.0.1:{free_port()}"}
    site = adapted("proxies/nginx.conf", folder, {**shared, **listeners, "/etc/ssl/matrix": folder})
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    main = folder / "main.conf"
    main.write_text(
        f"daemon off; pid {folder}/pid; events {{}} http {{ access_log off; {paths} include {site}; }}"
    )
    with serving(["nginx", "-e", "stderr", "-c", main], port, folder / "nginx.log"):
        exercise("nginx", port, server.register("one"), admin)

    opening = f":{free_port()} {{\n\tbind 127.0.0.1\n\ttls {cert} {key}"
    options = "{\n\tadmin off\n\tauto_https off\n}\n# TLS"
    site = adapted(
        "proxies/Caddyfile", folder, {**shared, ":443,": f":{port},", ":8448 {": opening, "# TLS": options}
    )
    caddy: list[str | Path] = ["env", f"XDG_CONFIG_HOME={folder}", f"XDG_DATA_HOME={folder}"]
    with serving([*caddy, "caddy", "run", "--config", site], port, folder / "caddy.log"):
        exercise("Caddy", port, server.register("two"), admin)


def monitoring(server: Homeserver, folder: Path) -> None:
    alerts = DEPLOY / "monitoring/alerts.yaml"
    panels = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())["panels"]
    rules = [{"record": "panel", "expr": it["expr"]} for panel in panels for it in panel["targets"]]
    (folder / "panels.yaml").write_text(json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    checked = run("promtool", "check", "rules", "--lint=none", alerts, folder / "panels.yaml")
    expect("promtool reads the alerts and the dashboard's queries", checked.count("SUCCESS") == 2)

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{server.internal_port}/metrics") as reply:
        served = set(re.findall(r"^astrocyte_\w+", reply.read().decode(), re.MULTILINE))
    used = set(re.findall(r"astrocyte_\w+", alerts.read_text() + json.dumps(rules)))
    expect(f"the sidecar serves the {len(used)} metrics that they use", used <= served)


def main() -> None:
    binary = build("dev")
    with tempfile.TemporaryDirectory(prefix="astrocyte-deploy-") as name:
        folder = Path(name)
        # nginx's workers run as another user.
        folder.chmod(0o755)
        systemd(binary, folder)
        kubernetes(binary, folder)
        with homeserver(binary, folder, '[reports]\nmoderators = ["@admin:localhost"]\n') as server:
            proxies(server, folder)
            monitoring(server, folder)


if __name__ == "__main__":
    main()

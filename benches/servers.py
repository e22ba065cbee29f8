"""The origin and the four proxies, and what their processes use."""

import gzip
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import replies
from local_server import free_port, serving

PROXIES = ["nginx", "HAProxy", "Caddy", "Astrocyte"]
PACKAGES = {
    "nginx": "nginx-light",
    "haproxy": "haproxy",
    "caddy": "caddy",
    "wrk": "wrk",
    "h2load": "nghttp2-client",
    "openssl": "openssl",
    "ip": "iproute2",
}
os.environ["PATH"] += ":/usr/sbin"
CORES = [str(core) for core in sorted(os.sched_getaffinity(0))]
PROXY_CORE, LOAD_CORE = CORES[0], CORES[-1]


def install() -> None:
    missing = [package for program, package in PACKAGES.items() if not shutil.which(program)]
    if missing:
        apt = [*([] if os.geteuid() == 0 else ["sudo"]), "apt-get", "-qq", "--yes"]
        subprocess.run([*apt, "update"], check=True, stdout=sys.stderr)
        subprocess.run([*apt, "install", *missing], check=True, stdout=sys.stderr)


@dataclass(frozen=True)
class Running:
    name: str
    port: int
    tls_port: int
    internal_port: int
    pid: int

    def processes(self) -> list[Path]:
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split()
        return [Path(f"/proc/{pid}") for pid in [self.pid, *children]]

    def cpu_seconds(self) -> float:
        """User and system time, of threads that have ended too."""
        stats = [(it / "stat").read_text().rpartition(")")[2].split() for it in self.processes()]
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")

    def memory_kib(self, field: str = "VmRSS") -> int:
        statuses = [(process / "status").read_text() for process in self.processes()]
        return sum(int(status.split(f"{field}:")[1].split()[0]) for status in statuses)


def nginx(folder: Path, workers: int, http: str) -> list[str | Path]:
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    (folder / "nginx.conf").write_text(f"""
        daemon off; pid {folder}/pid; error_log stderr; worker_processes {workers};
        worker_rlimit_nofile 20000; events {{ worker_connections 19000; }}
        http {{
            access_log off; keepalive_requests 100000000;
            {" ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
            {http}
        }}""")
    return ["nginx", "-e", "stderr", "-c", folder / "nginx.conf"]


@contextmanager
def origin(folder: Path) -> Iterator[int]:
    """nginx, serving in chunks the file that a sync's `reply` parameter names."""
    files = {"chat": replies.chat(), "first_spam": replies.chat(spam=True), "lookup": replies.LOOKUP}
    for megabytes in 5, 50:
        files[f"initial{megabytes}"] = replies.initial_sync(megabytes, spam=False)
        files[f"spam{megabytes}"] = replies.initial_sync(megabytes, spam=True)
    files["distinct5"] = replies.with_distinct_senders(files["initial5"])
    files["initial5.gz"] = gzip.compress(files["initial5"])
    for name, content in files.items():
        (folder / name).write_bytes(content)
    port = free_port()
    # Server-side includes are on only because they make nginx send chunks.
    server = f"""map $arg_reply $encoding {{ ~[.]gz$ gzip; }}
    server {{
        listen 127.0.0.1:{port} backlog=4096; root {folder}; default_type application/json;
        open_file_cache max=16; etag off; ssi on; ssi_types *; output_buffers 2 1m;
        add_header Content-Encoding $encoding;
        add_header Access-Control-Allow-Origin *;
        add_header Access-Control-Allow-Methods "GET, HEAD, POST, PUT, DELETE, OPTIONS";
        add_header Cache-Control "no-cache, no-store, must-revalidate";
        location = /_matrix/client/v3/sync {{ try_files /$arg_reply =404; }}
        # Cutting 50 MB into chunks would keep this one worker from the small requests beside it.
        location = /_matrix/client/r0/sync {{
            ssi off; sendfile on; sendfile_max_chunk 256k; try_files /$arg_reply =404;
        }}
        location ~ /createRoom$ {{ return 200 '{replies.CREATED.decode()}'; }}
        location / {{ return 200 '{replies.LOOKUP.decode()}'; }}
    }}"""
    with serving(["taskset", "-c", LOAD_CORE, *nginx(folder, 1, server)], port, folder / "log"):
        yield port


@contextmanager
def proxy(
    name: str,
    binary: Path,
    folder: Path,
    upstream: int,
    cores: str = PROXY_CORE,
    settings: str = "",
    sources: str = "",
) -> Iterator[Running]:
    """A proxy with upstream keep-alive and no access log, and otherwise at its defaults.

    `settings` are more lines for the sidecar, and `sources` its `source_addresses`.
    """
    folder.mkdir(exist_ok=True)
    port, tls, internal, threads = free_port(), free_port(), free_port(), cores.count(",") + 1
    cert, key, config = folder / "cert.pem", folder / "cert.pem.key", folder / "config"
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        + ["-nodes", "-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
        + ["-keyout", str(key), "-out", str(cert)],
        check=True,
        capture_output=True,
    )
    command: list[str | Path]
    if name == "nginx":
        command = nginx(
            folder,
            threads,
            f"""
            upstream origin {{ server 127.0.0.1:{upstream}; keepalive 256; keepalive_requests 100000000; }}
            server {{
                listen 127.0.0.1:{port} backlog=4096; listen 127.0.0.1:{tls} ssl http2;
                ssl_certificate {cert}; ssl_certificate_key {key}; ssl_protocols TLSv1.3;
                location / {{
                    proxy_pass http://origin; proxy_http_version 1.1;
                    proxy_set_header Connection ""; proxy_set_header Host $http_host;
                    proxy_set_header X-Forwarded-For $remote_addr;
                    proxy_set_header X-Forwarded-Proto $scheme;
                }}
            }}""",
        )
    elif name == "HAProxy":
        config.write_text(f"""global
            nbthread {threads}
            maxconn 8000
            defaults
            mode http
            timeout connect 5s
            timeout client 120s
            timeout server 120s
            listen proxy
            bind 127.0.0.1:{port}
            bind 127.0.0.1:{tls} ssl crt {cert} alpn h2
            option forwardfor
            http-reuse always
            server origin 127.0.0.1:{upstream}\n""")
        command = ["haproxy", "-db", "-f", config]
    elif name == "Caddy":
        config.write_text(f"""{{
                admin off
                auto_https off
            }}
            (route) {{
                bind 127.0.0.1
                reverse_proxy 127.0.0.1:{upstream} {{
                    transport http {{
                        keepalive_idle_conns_per_host 256
                    }}
                }}
            }}
            http://:{port} {{
                import route
            }}
            https://:{tls} {{
                tls {cert} {key}
                import route
            }}\n""")
        command = ["env", f"XDG_CONFIG_HOME={folder}", f"XDG_DATA_HOME={folder}"]
        command += ["caddy", "run", "--adapter", "caddyfile", "--config", config]
    else:
        config.write_text(f"""
            homeserver.url = "http://127.0.0.1:{upstream}"
            homeserver.admin_token = "service"
            {f"homeserver.source_addresses = {sources}" if sources else ""}
            internal = {{ address = "127.0.0.1:{internal}" }}
            listen = [
                {{ address = "127.0.0.1:{tls}", tls = {{ cert_file = "{cert}", key_file = "{key}" }} }},
                {{ address = "127.0.0.1:{port}" }},
            ]
            {settings}""")
        command = [binary, "--config", config]
    with serving(["taskset", "-c", cores, *command], port, folder / "log") as pid:
        yield Running(name, port, tls, internal, pid)

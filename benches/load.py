"""Load generators. Each runs for a fixed time against a server on loopback."""

import re
import subprocess
import sys
import urllib.request
from dataclasses import dataclass

from servers import LOAD_CORE, Running

HEADERS = ["Authorization: Bearer syt_cmVhZGVy_aBcDeFgHiJkLmNoPqRsT_0a1b2c", "User-Agent: Bench/1.0"]
SMALL = "/_matrix/client/v3/profile/%40person1%3Aexample.org"


def sync(reply: str) -> str:
    return f"/_matrix/client/v3/sync?filter=0&timeout=30000&since=s1_2_3_4&reply={reply}"


def initial_sync(reply: str) -> str:
    return f"/_matrix/client/v3/sync?filter=0&timeout=0&reply={reply}"


def unchunked(path: str) -> str:
    """The same sync, which the origin answers with a `Content-Length`."""
    return path.replace("/v3/", "/r0/")


@dataclass(frozen=True)
class Sample:
    cpu_us: float
    p99_ms: float
    per_second: float


def find(pattern: str, text: str) -> tuple[str, ...]:
    match = re.search(pattern, text)
    if not match:
        sys.exit(f"Unexpected output:\n{text}")
    return match.groups()


def run(server: Running, path: str, connections: int, seconds: int, http2: bool = False) -> Sample:
    """Fails unless every reply is a 200."""
    if http2:
        command = ["h2load", f"-D{seconds}", f"-c{connections // 8}", "-m8"]
        command.append(f"https://127.0.0.1:{server.tls_port}{path}")
    else:
        command = ["wrk", "-t1", f"-d{seconds}s", f"-c{connections}", "--latency", "--timeout=30s"]
        command.append(f"http://127.0.0.1:{server.port}{path}")
    command += [part for header in HEADERS for part in ("-H", header)]
    if path.endswith(".gz"):
        command += ["-H", "Accept-Encoding: gzip"]
    before = server.cpu_seconds()
    text = subprocess.check_output(["taskset", "-c", LOAD_CORE, *command], text=True)
    used = server.cpu_seconds() - before
    if http2:
        count, p99 = int(find(r"(\d+) 2xx, 0 3xx, 0 4xx, 0 5xx", text)[0]), 0.0
    elif "Non-2xx" in text or "Socket errors" in text:
        sys.exit(f"{server.name} failed on {path}:\n{text}")
    else:
        count, (number, unit) = int(find(r"(\d+) requests in", text)[0]), find(r"99%\s+([\d.]+)(\w+)", text)
        p99 = float(number) * {"us": 0.001, "ms": 1, "s": 1000}[unit]
    return Sample(used * 1e6 / count, p99, count / seconds)


def fetch(port: int, path: str) -> bytes:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.addheaders = [(name, value) for name, _, value in (it.partition(": ") for it in HEADERS)]
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=120) as reply:
        return bytes(reply.read())


def metric(port: int, name: str) -> float:
    lines = fetch(port, "/metrics").decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"astrocyte_{name}"))

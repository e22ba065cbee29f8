#!/usr/bin/env python3
"""Measures Astrocyte beside nginx, HAProxy and Caddy, and prints Markdown tables."""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

sys.path.append(str(Path(__file__).resolve().parent.parent / "deploy"))

import chart
import load
import loaded
import on_synapse
import polls
import servers
import slow_readers
import soak
import strangers
from load import SMALL, initial_sync, sync
from local_server import Client, build, homeserver
from servers import PROXIES, Running


@dataclass
class Bench:
    binary: Path
    folder: Path
    origin: int
    proxies: list[str]
    rounds: int
    seconds: int
    ratios: dict[str, dict[str, float]]

    @contextmanager
    def running(self, names: list[str], cores: str = servers.PROXY_CORE) -> Iterator[list[Running]]:
        with ExitStack() as stack:
            yield [
                stack.enter_context(loaded.proxy(name, self.binary, self.place(), self.origin, cores))
                for name in names
            ]

    def place(self) -> Path:
        return self.folder / f"proxy{time.monotonic_ns()}"

    def alternate(
        self, targets: list[Running], path: str, connections: int, http2: bool = False
    ) -> list[list[load.Sample]]:
        """Each target's samples. The order turns by one each round."""
        samples: list[list[load.Sample]] = [[] for _ in targets]
        for target in targets:
            load.run(target, path, connections, 1, http2)
        for turn in range(self.rounds):
            for index in [(turn + step) % len(targets) for step in range(len(targets))]:
                samples[index].append(load.run(targets[index], path, connections, self.seconds, http2))
        return samples

    def compare(self, label: str, unit: str, figures: list[list[float]]) -> None:
        """Prints nginx's median, and for the others the median of their ratios in each round."""
        ratios = [median(a / b for a, b in zip(own, figures[0], strict=True)) for own in figures[1:]]
        self.ratios[label] = dict(zip(self.proxies[1:], ratios, strict=True))
        row(label, f"{median(figures[0]):,.1f} {unit}", *(f"{ratio:.2f}" for ratio in ratios))


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def settle(sidecar: Running, path: str) -> None:
    """Has each verdict of a reply reached and stored, and waits until they no longer count as new."""
    load.fetch(sidecar.port, path)
    time.sleep(12)


def cost(bench: Bench) -> None:
    heading("Work", *bench.proxies)
    for label, path, connections, http2 in [
        ("Small request", SMALL, 64, False),
        ("2 KB sync", sync("chat"), 64, False),
        ("5 MB initial sync", initial_sync("initial5"), 2, False),
        ("5 MB sync, 1% of events edited", initial_sync("spam5"), 2, False),
        ("5 MB initial sync, gzip", initial_sync("initial5.gz"), 2, False),
        ("Small request, TLS and HTTP/2", SMALL, 64, True),
    ]:
        with bench.running(bench.proxies) as targets:
            if "spam" in path:
                settle(targets[-1], path)
            marks = 'decisions_total{feature="suppression",decision="marked"'
            marked_before = load.metric(targets[-1].internal_port, marks)
            samples = bench.alternate(targets, path, connections, http2)
            if (load.metric(targets[-1].internal_port, marks) > marked_before) != ("spam" in path):
                sys.exit(f"{label}: the sidecar did not do the work that this row names")
        bench.compare(f"{label}, CPU", "µs", [[it.cpu_us for it in own] for own in samples])
        if path == SMALL and not http2:
            bench.compare(f"{label}, p99", "ms", [[it.p99_ms for it in own] for own in samples])

    with bench.running(bench.proxies) as targets:
        settle(targets[-1], load.unchunked(initial_sync("spam50")))
        turns = [[p99_beside_huge_syncs(target) for target in targets] for _ in range(min(bench.rounds, 5))]
    bench.compare(
        "Small request beside 50 MB syncs, p99", "ms", [list(own) for own in zip(*turns, strict=True)]
    )
    memory = [[polls.memory(name, bench.binary, bench.place())] for name in bench.proxies]
    bench.compare("Memory for each waiting poll", "KiB", memory)


def p99_beside_huge_syncs(target: Running) -> float:
    path = load.unchunked(initial_sync("spam50"))
    with ThreadPoolExecutor() as pool:
        huge = pool.submit(load.run, target, path, 1, 3)
        small = load.run(target, SMALL, 1, 3)
        huge.result()
    return small.p99_ms


def limits(bench: Bench) -> None:
    # This process holds both ends of each poll too, and a few files of its own.
    count = min(resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2 - 100, 25_000)
    kib = polls.memory("Astrocyte", bench.binary, bench.place(), count)
    heading("Waiting polls", "Memory for each", "For all")
    row(f"{count:,}", f"{kib:.1f} KiB", f"{kib * count / 1024:.0f} MiB")

    heading(f"1,000 polls, with {len(polls.FEW_PORTS)} local ports", "Outcome")
    for label, sources in [
        ("One source address", '["127.0.0.1"]'),
        ("Three source addresses", '["127.0.0.1", "127.0.0.2", "127.0.0.3"]'),
        ("The default, towards loopback", ""),
    ]:
        row(label, polls.with_few_ports(bench.binary, bench.place(), sources, 1000))

    heading("Addresses with slow readers", "Syncs held", "Refused", "Another client's syncs", "Peak memory")
    for addresses in 1, 4:
        place, settings = bench.place(), slow_readers.SETTINGS
        with loaded.proxy("Astrocyte", bench.binary, place, bench.origin, more=settings) as target:
            it = slow_readers.run(target, addresses)
        served = f"{it.honest_served} of {slow_readers.HONEST_SYNCS} served"
        row(str(addresses), str(it.held), str(it.refused), served, f"{it.peak_mib:.0f} MiB")


def cores(bench: Bench) -> None:
    heading("Two cores against one, small requests", "Requests a second", "CPU for each")
    for name in "nginx", "Astrocyte":
        both = f"{servers.PROXY_CORE},{servers.CORES[1]}"
        with bench.running([name]) as one, bench.running([name], both) as two:
            pairs = list(zip(*bench.alternate(one + two, SMALL, 64), strict=True))
        rate = median(b.per_second / a.per_second for a, b in pairs)
        row(name, f"{rate:.2f}", f"{median(b.cpu_us / a.cpu_us for a, b in pairs):.2f}")


def growth(bench: Bench) -> None:
    heading("Sync with 1% of events edited", "First time", "CPU for each MB", "Peak memory for each MB")
    for megabytes in 5, 50:
        with bench.running(["Astrocyte"]) as [target]:
            idle, started = target.memory_kib(), time.monotonic()
            # The first reply also has each verdict reached and stored.
            load.fetch(target.port, initial_sync(f"spam{megabytes}"))
            first = f"{time.monotonic() - started:.2f} s"
            used = median(
                it.cpu_us for it in bench.alternate([target], initial_sync(f"spam{megabytes}"), 1)[0]
            )
            peak = (target.memory_kib("VmHWM") - idle) / 1024
        row(f"{megabytes} MB", first, f"{used / megabytes:.0f} µs", f"{peak / megabytes:.1f} MiB")

    heading("Blocks, notices and verdicts, each", "Start", "Memory", "2 KB sync, CPU", "5 MB sync, CPU")
    with ExitStack() as stack:
        targets, cells = [], []
        for count in 0, loaded.RECORDS, 10 * loaded.RECORDS:
            place = bench.place()
            with servers.proxy("Astrocyte", bench.binary, place, bench.origin):
                loaded.fill_store(place / "astrocyte.db", count)
            started = time.monotonic()
            target = stack.enter_context(servers.proxy("Astrocyte", bench.binary, place, bench.origin))
            cells.append(
                [f"{count:,}", f"{time.monotonic() - started:.1f} s", f"{target.memory_kib() / 1024:.0f} MiB"]
            )
            if load.metric(target.internal_port, "records") != 3 * count:
                sys.exit("the sidecar did not load the records")
            targets.append(target)
        for path, connections in (sync("chat"), 64), (initial_sync("initial5"), 2):
            samples = bench.alternate(targets, path, connections)
            for own, line in zip(samples, cells, strict=True):
                line.append(
                    f"{median(a.cpu_us / b.cpu_us for a, b in zip(own, samples[0], strict=True)):.2f}"
                )
        for line in cells:
            row(*line)


def synapse(bench: Bench) -> None:
    place = bench.place()
    place.mkdir()
    with homeserver(bench.binary, place, "") as server:
        user = server.register("user")
        room = user.ok("POST", "/createRoom", {})["room_id"]
        since = user.ok("GET", "/sync")["next_batch"]
        times: dict[tuple[str, int], list[float]] = {}

        def timed(kind: str, client: Client, method: str, path: str, body: object = None) -> str:
            started = time.perf_counter()
            reply = client.ok(method, path, body)
            times.setdefault((kind, client.port), []).append((time.perf_counter() - started) * 1000)
            return str(reply.get("next_batch"))

        calls = {"send": 0.0, "sync": 0.0}
        for number in range(-2, 1000):
            client = user if number % 2 else user.at(server.synapse_port)
            content = {"msgtype": "m.text", "body": f"message {number}"}
            counts = [load.metric(server.internal_port, "synapse_calls")]
            timed("send", client, "PUT", f"/rooms/{room}/send/m.room.message/{number}", content)
            counts.append(load.metric(server.internal_port, "synapse_calls"))
            since = timed("sync", client, "GET", f"/sync?since={since}")
            counts.append(load.metric(server.internal_port, "synapse_calls"))
            # The first two warm the room.
            if number >= 0:
                calls["send"] += counts[1] - counts[0]
                calls["sync"] += counts[2] - counts[1]

    heading("On Synapse, 500 each way", "Direct", "Added by the sidecar", "Its own calls for each 100")
    for kind in calls:
        direct, through = median(times[kind, server.synapse_port]), median(times[kind, server.port])
        row(kind, f"{direct:.1f} ms", f"{through - direct:.2f} ms", f"{calls[kind] / 5:.1f}")


def harm(bench: Bench) -> None:
    place = bench.place()
    place.mkdir()
    with homeserver(bench.binary, place, "") as server:
        admin = server.register("admin", admin=True).at(server.synapse_port)
        heading(
            "Synapse's CPU for syncs, through over direct", "During spam", "Afterwards", "After a restart"
        )
        for label, threads_apart in ("Counts by thread", True), ("One count for each room", False):
            waves = [on_synapse.wave(server, admin, threads_apart) for _ in range(min(bench.rounds, 3))]
            row(label, *(f"{median(ratios):.2f}" for ratios in zip(*waves, strict=True)))

        heading("While one room's state takes 30 s", "Direct", "Added by the sidecar")
        for label, (direct, added) in on_synapse.beside_a_slow_room(server, admin).items():
            row(label, f"{direct:.0f} ms", f"{added:.0f} ms")


def refused(bench: Bench) -> None:
    place = bench.place()
    place.mkdir()
    with homeserver(bench.binary, place, "") as server:
        ratios, (early, late, seconds) = strangers.measure(server, server.register("user"))
    heading("In invented rooms", "Synapse's CPU, through over direct")
    for label, ratio in ratios.items():
        row(label, f"{ratio:.2f}")
    heading("One sender's 2,000 events", "First transactions", "Last transactions", "Last over first")
    row(
        f"The sidecar's CPU, over {seconds:.0f} s", f"{early:.0f} ms", f"{late:.0f} ms", f"{late / early:.2f}"
    )


PARTS: dict[str, Callable[[Bench], None]] = {
    "cost": cost,
    "limits": limits,
    "cores": cores,
    "growth": growth,
    "synapse": synapse,
    "harm": harm,
    "refused": refused,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*PARTS, "soak"], help="one part; the soak runs only this way")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=int, default=2, help="of each measurement")
    parser.add_argument("--minutes", type=int, default=10, help="of the soak")
    parser.add_argument("--nginx-only", action="store_true", help="leave out HAProxy and Caddy")
    parser.add_argument("--binary", type=Path, help="measure this build instead of making one")
    parser.add_argument("--chart", type=Path, help="write an SVG chart of the cost table here")
    arguments = parser.parse_args()
    if len(servers.CORES) < 2:
        sys.exit("This needs two cores: one for the proxy, and one for the origin and the load.")
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    servers.install()
    binary = arguments.binary.resolve() if arguments.binary else build("release")

    with tempfile.TemporaryDirectory(prefix="astrocyte-bench-") as name:
        folder = Path(name)
        # nginx's workers run as another user.
        folder.chmod(0o755)
        if arguments.only == "soak":
            return soak.run(binary, folder, arguments.minutes)
        with servers.origin(folder) as origin:
            proxies = ["nginx", "Astrocyte"] if arguments.nginx_only else PROXIES
            bench = Bench(binary, folder, origin, proxies, arguments.rounds, arguments.seconds, {})
            for part in [arguments.only] if arguments.only else PARTS:
                PARTS[part](bench)
    if arguments.chart:
        arguments.chart.write_text(chart.draw(bench.ratios))


if __name__ == "__main__":
    main()

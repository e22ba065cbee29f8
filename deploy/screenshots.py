#!/usr/bin/env python3
"""Takes the README's picture of the console from the demo's cases, or pictures of every page."""

import argparse
import json
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from demo import demo_server
from demo_cases import add_cases, public_room
from local_server import ROOT, TARGET, Client, build

Browser = Callable[..., Any]


@contextmanager
def chromium(console: str) -> Iterator[Browser]:
    """Yields a function that runs one action of `tests/support/browser.mjs`."""
    support, installed = ROOT / "tests/support", TARGET / "tmp/browser"
    subprocess.run([support / "install_browser.sh", installed], check=True)
    command: list[str | Path] = [installed / "node", support / "browser.mjs", installed, console]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def run(*action: Any) -> Any:
            assert process.stdin and process.stdout
            print(json.dumps(action), file=process.stdin, flush=True)
            reply = json.loads(process.stdout.readline())
            if "error" in reply:
                sys.exit(f"{action[0]} failed: {reply['error']}")
            return reply.get("result")

        yield run


def name_of(address: str) -> str:
    """A file's name from a page's path and the names of its parameters."""
    url = urlsplit(address)
    return "-".join(re.findall(r"\w+", url.path) + list(parse_qs(url.query))) or "inbox"


def take_all(browser: Browser, folder: Path, admin: Client) -> None:
    """Every page that links lead to, and then those that only a form does."""
    for address in browser("crawl"):
        browser("open", address)
        browser("pictures", str(folder / name_of(address)))

    browser("open", "/notices/new")
    browser("submit", "Preview", {"recipients": "member\nnobody", "message": "We have **new rules**."})
    browser("pictures", str(folder / "notices-new-refused"))
    browser("submit", "Preview", {"recipients": "member\nreporter"})
    browser("pictures", str(folder / "notices-new-preview"))

    browser("open", "/rooms")
    browser("submit", "Look up", {"room": public_room(admin, "Old announcements", [])})
    browser("pictures", str(folder / "room-unblocked"))
    browser("follow", "Delete the room")
    browser("submit", "Delete for good", {"confirm": "delete"})
    browser("finish")
    browser("pictures", str(folder / "room-deletion"))
    browser("open", "/no-such-page")
    browser("pictures", str(folder / "not-found"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="use this build instead of making one")
    parser.add_argument(
        "--all", type=Path, metavar="FOLDER", help="save every page here: wide and narrow, light and dark"
    )
    arguments = parser.parse_args()
    binary = arguments.binary.resolve() if arguments.binary else build("dev")
    folder: Path | None = arguments.all

    with demo_server(binary) as (server, console), chromium(console) as browser:
        admin = server.register("admin", admin=True)
        browser("open", "/")
        if folder:
            browser("pictures", str(folder / "sign-in"))
        browser("submit", "Sign in", {"user": "admin", "password": admin.password})
        browser("open", "/")
        if folder:
            browser("pictures", str(folder / "inbox-empty"))
        add_cases(server, admin)
        if folder:
            take_all(browser, folder, admin)
        else:
            browser("open", "/")
            browser("follow", "@advertiser")
            browser("follow", "Show the reported content")
            browser("picture", str(ROOT / "docs/console.png"))


if __name__ == "__main__":
    main()

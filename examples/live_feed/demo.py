"""Runs the app on a farm of its own, with made-up posts: `python demo.py [--port 8000]`. Nothing is kept."""

import argparse
import random
import secrets
import signal
import socket
import sys
import tempfile
from pathlib import Path
from uuid import uuid4

import uvicorn
from app import ACCOUNTS, create_app, now_ms, transaction

import roshi
from roshi.testing import local_farm

DEEDS = (
    "Polished",
    "Finally fixed",
    "Sketched",
    "Lost and found",
    "Painted",
    "Borrowed",
    "Wrote a song about",
)
THINGS = (
    "the blue bicycle",
    "an old radio",
    "the kitchen clock",
    "a paper boat",
    "the garden gate",
    "a red kite",
)
ENDINGS = (
    "before breakfast.",
    "in the rain.",
    "again.",
    "and regret nothing.",
    "at last.",
    "on the night train.",
)


def seed(url: str, token: str, database: Path, posts: int = 5_000) -> None:
    """Everyone follows all the others, and there is a post about every seven minutes."""
    chance, events, now = random.Random(1), [], now_ms()
    for name in ACCOUNTS:
        events += [(f"follows:{name}", now, other) for other in ACCOUNTS if other != name]
    with transaction(database) as db:
        for age in range(posts, 0, -1):
            author, text = chance.choice(ACCOUNTS), " ".join(map(chance.choice, (DEEDS, THINGS, ENDINGS)))
            post_id, at = str(uuid4()), now - age * 420_000 + chance.randrange(300_000)
            db.execute("INSERT INTO posts VALUES (?, ?, ?, ?)", (post_id, author, text, at))
            events.append((f"posts:{author}", at, f"post/{post_id}/{author}"))
    with roshi.Client(url, token=token) as index:
        index.insert(events)


def access_flags(folder: Path, token: str, secret: str, port: int) -> list[str]:
    """What `roshi serve` needs: a token for the app, the secret of feed tokens, and the page's origins."""
    prefixes = " ".join(f"prefix={kind}:" for kind in ("posts", "inbox", "unread", "follows", "mutes"))
    (folder / "tokens").write_text(f"read,insert,delete {token} name=app {prefixes}")
    (folder / "secrets").write_text(secret)
    origins = [f"--cors-origin=http://{host}:{port}" for host in ("127.0.0.1", "localhost")]
    return [f"--token-file={folder / 'tokens'}", f"--jwt-secret-file={folder / 'secrets'}", *origins]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000)
    port, token, secret = parser.parse_args().port, secrets.token_hex(32), secrets.token_hex(32)
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except (OSError, OverflowError) as error:
        sys.exit(f"cannot listen on port {port}, so choose another with --port: {error}")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: sys.exit())
    with (
        tempfile.TemporaryDirectory() as folder,
        local_farm(
            clusters=3, options=["--write-quorum=2", *access_flags(Path(folder), token, secret, port)]
        ) as farm,
    ):
        app = create_app(farm.url, token, secret, database := Path(folder, "posts.db"))
        seed(farm.url, token, database)
        print(f"Open http://127.0.0.1:{port} in a browser. Ctrl-C stops it all.", flush=True)
        uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])


if __name__ == "__main__":
    main()

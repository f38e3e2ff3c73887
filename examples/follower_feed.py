"""A follower feed, assembled on read.

Each author has one key. Posting is one write, however many followers there are, and a home page is
one read over the keys of everyone followed. Start `roshi dev`, and then:

    python examples/follower_feed.py [URL]
"""

import sys
from datetime import UTC, datetime, timedelta

from roshi import Client

PAGE_SIZE = 3


def post(client: Client, author: str, text: str, when: datetime) -> None:
    client.insert([(f"posts:{author}", when, text)])


def follow(client: Client, reader: str, author: str, when: datetime) -> None:
    client.insert([(f"follows:{reader}", when, author)])


def unfollow(client: Client, reader: str, author: str, when: datetime) -> None:
    client.delete([(f"follows:{reader}", when, author)])


def show_home(client: Client, reader: str, before: str | None = None) -> str | None:
    """Prints one page, and returns the cursor of the next."""
    keys = [b"posts:" + event.member for event in client.iter_feed(f"follows:{reader}")]
    page = client.feed(keys, limit=PAGE_SIZE, before=before)
    for event in page.events:
        print(f"  {event.key.decode().removeprefix('posts:')}: {event.member.decode()}")
    if page.unavailable:
        print("  (some authors cannot be shown right now)")
    return page.older


def main(url: str = "http://127.0.0.1:6302") -> None:
    now = datetime.now(UTC)
    posts = [("bo", "first light"), ("cy", "new track"), ("di", "on tour"), ("bo", "b-side"), ("cy", "remix")]
    with Client(url) as client:
        for minutes, (author, text) in enumerate(posts, -len(posts)):
            post(client, author, text, now + timedelta(minutes=minutes))
        for author in ("bo", "cy", "di"):
            follow(client, "ana", author, now)

        print("Ana's home page:")
        older = show_home(client, "ana")
        print("The next page:")
        show_home(client, "ana", before=older)

        unfollow(client, "ana", "cy", datetime.now(UTC))
        print("Without Cy, and with no timeline to rebuild:")
        show_home(client, "ana")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""A follower feed, assembled on read.

Each author has one key. Posting is one write, however many followers there are, and a home page is
one read over the keys of everyone followed. Start `roshi dev`, and then:

    python examples/follower_feed.py [URL]
"""

import sys
from datetime import UTC, datetime, timedelta

from roshi import Client

PAGE_SIZE = 3
#: One feed merges at most the server's --max-keys (10,000 by default), so a reader follows well under that.
MAX_FOLLOWS = 5_000


class TooManyFollowsError(Exception):
    pass


def post(client: Client[str], author: str, text: str, when: datetime) -> None:
    client.insert([(f"posts:{author}", when, text)])


def follow(client: Client[str], reader: str, author: str, when: datetime) -> None:
    key = f"follows:{reader}"
    already = client.lookup([(key, author)]).scores[0] is not None
    if not already and client.count(key).counts[key] >= MAX_FOLLOWS:
        raise TooManyFollowsError(f"{reader} follows {MAX_FOLLOWS} authors already")
    client.insert([(key, when, author)])


def unfollow(client: Client[str], reader: str, author: str, when: datetime) -> None:
    client.delete([(f"follows:{reader}", when, author)])


def show_home(client: Client[str], reader: str, before: str | None = None) -> str | None:
    """Prints one page, and returns the cursor of the next."""
    keys = [f"posts:{event.member}" for event in client.iter_feed(f"follows:{reader}")]
    page = client.feed(keys, limit=PAGE_SIZE, before=before)
    for event in page.events:
        print(f"  {event.key.removeprefix('posts:')}: {event.member}")
    if page.unavailable:
        print("  (some authors cannot be shown right now)")
    return page.older


def main(url: str = "http://127.0.0.1:6302") -> None:
    now = datetime.now(UTC)
    posts = [("bo", "first light"), ("cy", "new track"), ("di", "on tour"), ("bo", "b-side"), ("cy", "remix")]
    with Client(url, text=True) as client:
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

"""A small social app. It keeps posts in SQLite, writes their ids to roshi, and hands out feed tokens.

It never reads a feed: the page asks roshi for that itself. `demo.py` runs it. The keys are:

    posts:NAME      NAME's posts and reposts, as post/ID/AUTHOR
    inbox:NAME      what others did with NAME's posts, as like/ID/WHO or repost/ID/WHO
    unread:NAME     those of them that NAME has not read
    follows:NAME    the names that NAME follows
    mutes:NAME      the names that NAME has muted
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal
from uuid import UUID

from fastapi import Body, Depends, FastAPI, Header, HTTPException, Query, Request
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles

import roshi

ACCOUNTS = ("ana", "bo", "cy", "di", "ed")  # all made up
PARTS = "verb/post/who"
MAX_POST_CHARS = 280
MAX_POSTS_ASKED = 100
SCHEMA = """
CREATE TABLE IF NOT EXISTS posts (id TEXT PRIMARY KEY, author TEXT, text TEXT, at INTEGER);
CREATE TABLE IF NOT EXISTS reactions (post TEXT, name TEXT, verb TEXT, at INTEGER, UNIQUE (post, name, verb));
"""


@contextmanager
def transaction(database: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(database)) as db, db:
        db.row_factory = sqlite3.Row
        yield db


def now_ms() -> int:
    return time.time_ns() // 10**6


def known(name: str) -> str:
    if name not in ACCOUNTS:
        raise HTTPException(404, "There is no such account.")
    return name


def signed_in(account: Annotated[str, Header()]) -> str:
    """The demo believes whoever asks. Put your own sign-in here."""
    return known(account)


Me = Annotated[str, Depends(signed_in)]
Verb = Literal["like", "repost"]


def find(db: sqlite3.Connection, post_id: UUID) -> sqlite3.Row:
    post: sqlite3.Row | None = db.execute("SELECT * FROM posts WHERE id = ?", (str(post_id),)).fetchone()
    if post is None:
        raise HTTPException(404, "That post was deleted.")
    return post


def reaction(post: sqlite3.Row, name: str, verb: str, at: int) -> list[tuple[str, int, str]]:
    """Return the events of a like or a repost, to insert them or to delete them."""
    events = [(f"{kind}:{post['author']}", at, f"{verb}/{post['id']}/{name}") for kind in ("inbox", "unread")]
    if verb == "repost":
        events.append((f"posts:{name}", at, f"post/{post['id']}/{post['author']}"))
    return events


def create_app(url: str, token: str, secret: str, database: Path, token_lifetime_s: int = 300) -> FastAPI:
    """`url` is roshi's, for the app and for the page. `token` and `secret` never leave the app."""
    app, index = FastAPI(openapi_url=None), roshi.Client(url, token=token, text=True)
    with transaction(database) as db:
        db.executescript(SCHEMA)

    @app.exception_handler(roshi.UnavailableError)
    def unavailable(request: Request, error: Exception) -> JSONResponse:
        return JSONResponse({"detail": "The feeds are unavailable. Try again."}, 503)

    @app.get("/api/tokens")
    def feed_tokens(me: Me) -> dict[str, Any]:
        """Both tokens name the unread key, so the one watch of the home feed serves the bell too."""
        both = {"parts": PARTS, "hide": {"who": f"mutes:{me}"}, "unread_in": f"unread:{me}"}
        sign = partial(roshi.feed_token, secret, expires_in=token_lifetime_s, **both)
        home = sign(
            keys=f"posts:{me}", keys_from=f"follows:{me}", key_prefix="posts:", except_from=f"mutes:{me}"
        )
        return {"url": url, "home": home, "inbox": sign(keys=f"inbox:{me}"), "lifetime_s": token_lifetime_s}

    @app.get("/api/people")
    def people(me: Me) -> list[dict[str, Any]]:
        lists = index.select([f"follows:{me}", f"mutes:{me}"], limit=len(ACCOUNTS)).records
        follows, mutes = ({event.member for event in lists[f"{kind}:{me}"]} for kind in ("follows", "mutes"))
        return [{"name": name, "follows": name in follows, "mutes": name in mutes} for name in ACCOUNTS]

    @app.api_route("/api/people/{name}/{kind}", methods=["PUT", "DELETE"])
    def relate(me: Me, name: str, kind: Literal["follows", "mutes"], request: Request) -> None:
        write = index.insert if request.method == "PUT" else index.delete
        write([(f"{kind}:{me}", now_ms(), known(name))])

    @app.get("/api/posts")
    def posts(me: Me, ids: Annotated[list[str], Query(alias="id", max_length=MAX_POSTS_ASKED)]) -> list[Any]:
        among = ",".join("?" * len(ids))
        with transaction(database) as db:
            rows = db.execute(f"SELECT * FROM posts WHERE id IN ({among})", ids)
            found = {row["id"]: dict(row) for row in rows}
            for row in db.execute(
                f"SELECT * FROM reactions WHERE name = ? AND post IN ({among})", [me, *ids]
            ):
                found[row["post"]][row["verb"]] = True
        return list(found.values())

    @app.put("/api/posts/{post_id}")
    def post(
        me: Me, post_id: UUID, text: Annotated[str, Body(embed=True, max_length=MAX_POST_CHARS)]
    ) -> None:
        """The page chooses the id, and the time is stored, so a retry writes the same event again."""
        if not text.strip():
            raise HTTPException(422, "A post needs some text.")
        with transaction(database) as db:  # first, so that whoever hears of the id finds the text
            db.execute("INSERT OR IGNORE INTO posts VALUES (?, ?, ?, ?)", (str(post_id), me, text, now_ms()))
            stored = find(db, post_id)
        index.insert([(f"posts:{stored['author']}", stored["at"], f"post/{post_id}/{stored['author']}")])

    @app.delete("/api/posts/{post_id}")
    def delete(me: Me, post_id: UUID) -> None:
        with transaction(database) as db:  # if roshi fails, it is rolled back and can be tried again
            stored = find(db, post_id)
            if stored["author"] != me:
                raise HTTPException(403, "Only its author can delete a post.")
            db.execute("DELETE FROM posts WHERE id = ?", (stored["id"],))
            events = [(f"posts:{me}", now_ms(), f"post/{post_id}/{me}")]
            for row in db.execute("DELETE FROM reactions WHERE post = ? RETURNING *", (stored["id"],)):
                events += reaction(stored, row["name"], row["verb"], now_ms())
            index.delete(events)

    @app.put("/api/posts/{post_id}/{verb}")
    def react(me: Me, post_id: UUID, verb: Verb) -> None:
        with transaction(database) as db:
            stored, row = find(db, post_id), (str(post_id), me, verb)
            if stored["author"] == me:
                raise HTTPException(422, "That is your own post.")
            db.execute("INSERT OR IGNORE INTO reactions VALUES (?, ?, ?, ?)", (*row, now_ms()))
            [(at,)] = db.execute("SELECT at FROM reactions WHERE (post, name, verb) = (?, ?, ?)", row)
        index.insert(reaction(stored, me, verb, at))

    @app.delete("/api/posts/{post_id}/{verb}")
    def undo(me: Me, post_id: UUID, verb: Verb) -> None:
        with transaction(database) as db:
            db.execute("DELETE FROM reactions WHERE (post, name, verb) = (?, ?, ?)", (str(post_id), me, verb))
            index.delete(reaction(find(db, post_id), me, verb, now_ms()))

    app.mount("/", StaticFiles(directory=Path(__file__).parent / "static", html=True))
    return app

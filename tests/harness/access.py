"""What the tests of tokens share."""

import contextlib
import json

import httpx

SECRET = "a made-up secret that is long enough"


def bearing(token):
    return {"authorization": f"Bearer {token}"} if token else {}


def swap(link, text):
    """As Kubernetes does it: the file is a link through a link to a folder, and only that one changes."""
    version = link.parent / f"..{len(list(link.parent.iterdir()))}"
    version.mkdir()
    (version / link.name).write_bytes(text if isinstance(text, bytes) else text.encode())
    (link.parent / "..new").symlink_to(version.name)
    (link.parent / "..new").replace(link.parent / f"..{link.name}")
    if not link.is_symlink():
        link.symlink_to(f"..{link.name}/{link.name}")
    return link


@contextlib.contextmanager
def watching(server, token, /, **query):
    """The events and data of a watch that is ready. They end only if the server ends the stream cleanly."""
    options = {"params": query, "headers": bearing(token), "timeout": 20, "trust_env": False}
    with httpx.stream("GET", f"{server.url}/v1/watch", **options) as answer:
        assert answer.status_code == 200, answer.read()
        lines = answer.iter_lines()
        messages = ((line[7:], json.loads(next(lines)[6:])) for line in lines if line.startswith("event: "))
        messages = (message for message in messages if message[0] != "heartbeat")
        assert next(messages) == ("ready", {})
        yield messages

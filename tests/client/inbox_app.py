"""For gunicorn --preload: the client already has an open connection when the workers are forked."""

import os

from roshi import Client

client = Client(os.environ["INBOX_URL"], text=True, retries=0)
client.select("inbox:0")


def app(environ, start_response):
    """Answers with its process's id, and all that it was told about the key in the path."""
    found = client.select(environ["PATH_INFO"][1:]).records
    start_response("200 OK", [])
    return [" ".join([str(os.getpid()), *(e.member for events in found.values() for e in events)]).encode()]

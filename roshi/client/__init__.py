"""The Python client of a server's `/v1` API: `Client`, `AsyncClient`, and the results that they give.

`calls` says what to ask, `servers` whom to ask and how often, and `failures` what went wrong. None of
them does any I/O: they yield attempts, which the two classes in `clients` carry out.
"""

from roshi.client.clients import AsyncClient, Client
from roshi.client.results import Page, Records, Selection

__all__ = ["AsyncClient", "Client", "Page", "Records", "Selection"]

"""This is the Python client of a server's `/v1` API: `Client` and `AsyncClient`.

`calls` says what to ask, `servers` whom to ask and how often, `answers` what was found and `failures`
what went wrong. None of them does any I/O. They yield attempts, which `driving` hands to a transport:
`sync_transport` on urllib3, or `async_transport` on aiohttp.
"""

from roshi.client.clients import AsyncClient, Client
from roshi.client.tracing import traced

__all__ = ["AsyncClient", "Client", "traced"]

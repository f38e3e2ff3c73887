"""This program tries an installed client against a server: `try-client.py URL [async]`.

`check-package` runs it in clean environments. The word `async` says that the extra is installed.
"""

import asyncio
import sys
from contextlib import closing
from uuid import uuid4

import roshi


def expect_import_error(use, advice):
    try:
        use()
    except ImportError as error:
        assert advice in str(error), error
    else:
        sys.exit(f"there was no error that names {advice}")


async def count(url, key):
    async with roshi.AsyncClient(url) as client:
        return (await client.count(key)).counts[key]


def main(url, extra=""):
    key = str(uuid4())
    with roshi.Client(url, text=True) as client, closing(client.watch(key)) as changes:
        assert next(changes).op == "ready"
        assert client.insert([(key, 1, "post:1")]) == 1
        assert client.feed(key).events == [roshi.Event(key, 1, "post:1")]
        assert next(changes).member == "post:1"
    assert roshi.feed_token("s" * 32, expires_in=60, keys=key).count(".") == 2
    for name in roshi.__all__:
        if name != "Farm":
            getattr(roshi, name)
    expect_import_error(lambda: roshi.Farm, "install roshi-index")
    if extra:
        assert asyncio.run(count(url, key)) == 1
    else:
        expect_import_error(lambda: roshi.AsyncClient(url), "roshi-index-client[async]")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Fixtures for pytest. It loads this module wherever roshi is installed, so the imports wait until used."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from roshi.client import Client
    from roshi.testing.local import LocalFarm


@pytest.fixture(scope="session")
def roshi_session_farm() -> Iterator["LocalFarm"]:
    """The farm behind the other fixtures; each xdist worker has its own. Override it to pass options."""
    from roshi.testing.local import local_farm

    with local_farm() as farm:
        yield farm


@pytest.fixture
def roshi_farm(roshi_session_farm: "LocalFarm") -> "LocalFarm":
    """An empty roshi farm, with `.url`, `.redis` and `.reset()`."""
    roshi_session_farm.reset()
    return roshi_session_farm


@pytest.fixture
def roshi_client(roshi_farm: "LocalFarm") -> Iterator["Client"]:
    """A `roshi.Client` of an empty farm."""
    from roshi.client import Client

    with Client(roshi_farm.url) as client:
        yield client

import pytest

from roshi import Client


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1)


@pytest.fixture(scope="module")
def server(module_lab, clusters):
    return module_lab.server(clusters)


@pytest.fixture
def client(server, clusters):
    with Client(server.url) as client:
        yield client

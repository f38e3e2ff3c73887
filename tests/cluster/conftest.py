import pytest

from roshi import Farm


@pytest.fixture(scope="module")
def instance(module_lab):
    return module_lab.instance()


@pytest.fixture
async def farm(instance):
    """A new farm on the module's one instance."""
    instance.client.flushall()
    async with Farm.connect(instance.address, init=True, timeout_s=30) as farm:
        yield farm

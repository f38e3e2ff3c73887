import pytest

from tests.harness.rig import Rig
from tests.histories.posts import Posts


@pytest.fixture(scope="module")
def idle_rig(module_lab):
    return Rig(module_lab)


@pytest.fixture
async def rig(idle_rig):
    async with idle_rig.fresh():
        yield idle_rig


@pytest.fixture(params=[1, 2, 3], ids="{} clusters".format)
def peers(request, idle_rig):
    """The clusters beside the one in which a history plays."""
    return idle_rig.peers(request.param)


@pytest.fixture
def posts():
    return Posts()

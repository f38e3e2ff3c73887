"""The fault run's checks can fail."""

from tests.harness.programs import broken_copy
from tests.regions.run import run


def test_it_notices_followers_that_drop_deletes(lab):
    env = broken_copy(lab.folder, "backup/follow.py", "write(tombstones, True)", "write([], True)")
    troubles = " ".join(run(lab, 4, env, only=["delay_link"]).troubles)
    for expected in ("east differs", "west differs", "the newest checkpoint differs", "lacks"):
        assert expected in troubles

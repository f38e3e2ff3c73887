import os
import sys
import time

import pytest

from benchmarks.rig import usage
from benchmarks.workloads import width


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives the CPU clock of a process by its id")
def test_cpu_time_is_that_of_the_named_process():
    before, read, after = time.process_time(), usage.cpu_seconds([os.getpid()]), time.process_time()
    assert before <= read <= after


def test_routes_are_the_combinations_of_owners_that_occur():
    first = [["00", "a"], ["40", "b"], ["80", "a"]]
    second = [["00", "c"], ["c0", "d"]]
    record = {"layout": {"clusters": [{"slices": first}, {"slices": second}]}}
    assert width.placement(record) == {"slices": 3, "routes": 3}

"""A report on the farm's health, for `roshi status`, `/v1/status` and the live page.

`examine` asks the instances and fills in the `shapes`. `risk` works out what the faults mean for the
keys, and `advice` words each fault, with the command from `commands` that cures it.
"""

from roshi.farm.reports.status.examine import obstacle, report
from roshi.farm.reports.status.shapes import Advice, ClusterStatus, InstanceStatus, Status

__all__ = ["Advice", "ClusterStatus", "InstanceStatus", "Status", "obstacle", "report"]

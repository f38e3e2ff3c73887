"""Several copies of the data: quorum writes, read strategies and repair.

`Farm` is the way in for users, and the `coordinator` for the layers above. `routes` says who must answer
for a key; `writer` and `reader` do the asking; `repair`, `hints` and `sync` bring replicas together
again; `upkeep` frees what they no longer need; `status` reports on them.
"""

from roshi.farm.farm import Farm
from roshi.farm.settings import FarmSettings

__all__ = ["Farm", "FarmSettings"]

"""Several copies of the data: quorum writes, read strategies and repair.

`Farm` is the way in. `routes` says who must answer for a key; `writer` and `reader` do the asking;
`repair`, `hints` and `sync` bring replicas together again; `status` reports on them.
"""

from roshi.farm.farm import Farm
from roshi.farm.settings import FarmSettings

__all__ = ["Farm", "FarmSettings"]

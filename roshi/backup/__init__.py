"""Copies of a farm. The file formats are in `roshi.files`.

- `export` reads a whole farm. `load` writes events to one, and `sender` keeps many loads in flight.
- `importing` checks a file and loads it, in the batches that `source` reads.
- `follow` copies everything, and then follows the journal. It has two destinations: another farm in
  `replication`, and a directory in `archive`.
- `retention` compares the limits of two farms, and `instances` keeps notes on a farm's instances.
"""

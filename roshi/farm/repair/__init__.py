"""Bringing replicas together again.

- `members` is read repair, and `keys` queues whole keys for `sync`, which walks and reshards use too.
- `versions` compares whole sets, and `copying` brings replicas what they lack of them. Exports and a
  reshard's hand-over stand on those two, as `sync` does.
- `trimming` frees what a key no longer needs, `disputes` compares what replicas said, and `replicas`
  calls them.
"""

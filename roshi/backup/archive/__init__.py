"""A directory as a destination, and the way back from it. docs/formats.md describes the files.

- `writer` is the destination. It learns from `losses` whether the farm has lost data.
- `directory` finds out where the writer goes on, and `prune` drops what is too old.
- `restore` loads a checkpoint into a farm.
- `catalog` finds the checkpoints, and the files that each needs.
- `pieces` writes and reads one file, and `clocks` has the times in it.
"""

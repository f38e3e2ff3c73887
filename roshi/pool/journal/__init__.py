"""Each instance's journal: a Redis Stream of what its scripts changed.

What a reader can rely on:

- A script call that changed something has appended one entry, in that same call.
- The entries form a chain. Each has a *place*, and names the place before it. The topology hash holds the
  journal's *end*, which is the last place, as `journal_head`. So a reader is given either all that follows
  its place, or the news of a *break*: the journal was trimmed, deleted, or has gone back to an older state.
- A loss of state breaks the chain too, since it may have taken entries that the reader had yet to see.

`limits` says how much a journal keeps, and `stream` reads and trims it.
"""

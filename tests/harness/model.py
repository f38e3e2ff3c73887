"""The rules of the data, written as naively as can be, and apart from the product's code."""

import xxhash


def owners(layout, key):
    """The names of the instances that hold a key, by the `layout` of a stored topology record."""
    point, names = xxhash.xxh3_64_hexdigest(key), []
    for cluster in layout["clusters"]:
        last_slice = max(piece for piece in cluster["slices"] if piece[0] <= point)
        names += cluster["pins"].get(point, last_slice[1:])
    return names


class Model:
    """Keys and members are bytes. An event is (key, score, member)."""

    def __init__(self):
        self.states = {}

    def apply(self, events, deleted):
        for key, score, member in events:
            old = self.states.get((key, member))
            if old is None or score > old[0] or (score == old[0] and deleted):
                self.states[key, member] = (score, deleted)

    def timeline(self, keys):
        """The live events of some keys, newest first."""
        rows = [(s, m, k) for (k, m), (s, deleted) in self.states.items() if k in keys and not deleted]
        return [(key, score, member) for score, member, key in sorted(rows, reverse=True)]

    def sets(self):
        """What a cluster should hold, as `Instance.sets` gives it."""
        sets = {}
        for (key, member), (score, deleted) in self.states.items():
            sets.setdefault(key + (b"-" if deleted else b"+"), {})[member] = score
        return sets

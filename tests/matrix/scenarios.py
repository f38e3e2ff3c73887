"""The reshards of the matrix, on farms just large enough to have each role of instance."""

from typing import NamedTuple

OPERATIONS = ("grow", "shrink", "replace", "add", "drop", "pin", "abort")
CLUSTER_COUNTS = (1, 2, 3)

#: Hot keys are written at every step. Only the mover carries the cold ones.
HOT_KEYS = [b"hot%d" % n for n in range(4)]
COLD_KEYS = [b"cold%d" % n for n in range(4)]
KEYS = HOT_KEYS + COLD_KEYS

#: Clusters of instances' names.
Shape = list[list[str]]


class Scenario(NamedTuple):
    """`roles` names the instances that can play each role. Those in `weightless` own only pinned keys.

    With `abort`, the reshard to `after` has deleted the old copies, and the run that is tried undoes it.
    """

    before: Shape
    after: Shape
    roles: dict[str, list[str]]
    pins: dict[bytes, list[str]] | None = None
    weightless: tuple[str, ...] = ()
    abort: bool = False

    @property
    def goal(self) -> Shape:
        return self.before if self.abort else self.after

    @property
    def everyone(self) -> Shape:
        """Both shapes in one, as an operator would list the instances in mid-reshard."""
        longer, shorter = sorted((self.before, self.after), key=len, reverse=True)
        return [sorted({*longer[0], *shorter[0]}), *longer[1:]]

    @property
    def replicated(self) -> bool:
        """Whether every key has a second copy at all times."""
        return min(len(self.before), len(self.after)) > 1


def scenario(clusters: int, operation: str) -> Scenario | None:
    """The first cluster changes, and its peers stay. None for dropping the only cluster."""
    peers = [["b1"], ["c1"]][: clusters - 1]
    others = [name for (name,) in peers]

    def within(before, after, **roles):
        roles = {role: [name] for role, name in roles.items()} | ({"peer": others} if others else {})
        return Scenario([before, *peers], [after, *peers], roles)

    grow, whole = within(["a1"], ["a1", "a2"], source="a1", destination="a2"), [["a1"], *peers]
    match operation:
        case "grow":
            return grow
        case "shrink":
            return within(["a1", "a2"], ["a1"], source="a2", destination="a1")
        case "replace":
            return within(["a1", "a2"], ["a1", "a3"], source="a2", destination="a3", neighbour="a1")
        case "add":
            return Scenario(whole, [*whole, ["d1"]], {"source": ["a1", *others], "destination": ["d1"]})
        case "drop" if peers:
            return Scenario(whole, whole[:-1], {"source": others[-1:], "destination": ["a1", *others[:-1]]})
        case "pin":
            moved = {key: ["a2"] for key in (HOT_KEYS[0], COLD_KEYS[0])}
            mirrored = {key: ["a1", "a2"] for key in (HOT_KEYS[1], COLD_KEYS[1])}
            return grow._replace(pins=moved | mirrored, weightless=("a2",))
        case "abort":
            return within(["a1"], ["a1", "a2"], source="a2", destination="a1")._replace(abort=True)
    return None

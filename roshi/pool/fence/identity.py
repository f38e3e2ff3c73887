"""What a process knows of one instance, and sends with every call for the fence to check."""


class Identity:
    """An instance is known by its name, whatever its address. The name is empty at epoch 0.

    `counter` is the highest value that the instance's counter is known to have had. `lost` says that
    it has lost state, going by its last reply, and `lost_replies` counts the replies that said so.

    A call carries only the highest value, but a lower one may lie in a gap. So `unchecked` keeps values,
    by where they came from, until a survey has `judged` them. `reporters` are the peers that gave one.
    """

    __slots__ = ("counter", "judged", "lost", "lost_replies", "name", "reporters", "unchecked")

    def __init__(self, name: str = "") -> None:
        self.name = name.encode()
        self.counter = self.lost_replies = 0
        self.lost = self.judged = False
        self.unchecked: dict[str, int] = {}
        self.reporters: set[str] = set()

    def hear(self, peer: str, counter: int) -> None:
        self.reporters.add(peer)
        self.unchecked.setdefault(peer, counter)
        if counter > self.counter:
            self.unchecked.setdefault("before a peer's", self.counter)
            self.counter = counter

    def observe(self, counter: int, lost: bool) -> None:
        if counter > self.counter:
            self.counter = counter
        self.lost = lost
        self.lost_replies += lost

"""What a process knows of one instance, and sends with every call for the fence to check."""


class Identity:
    """An instance is known by its name, whatever its address. The name is empty at epoch 0.

    `counter` is the highest value that the instance's counter is known to have had. `lost` says that
    it has lost state, going by its last reply, and `lost_replies` counts the replies that said so.
    `reported` has the first value of the counter that each peer gave, by address, and `judged` says
    whether a survey has held the counter against those.
    """

    __slots__ = ("counter", "judged", "lost", "lost_replies", "name", "reported")

    def __init__(self, name: str = "") -> None:
        self.name = name.encode()
        self.counter = self.lost_replies = 0
        self.lost = self.judged = False
        self.reported: dict[str, int] = {}

    def observe(self, counter: int, lost: bool) -> None:
        if counter > self.counter:
            self.counter = counter
        self.lost = lost
        self.lost_replies += lost

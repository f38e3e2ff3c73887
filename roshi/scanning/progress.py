"""A long job reports its progress to a listener."""


class Progress:
    """This listener tells nobody. Amounts are in sets, since only those can be counted beforehand."""

    def begin(self, label: str, total: int | None) -> None:
        """Note that a new stage begins, which has about so many units."""

    def advance(self, units: int, keys: int) -> None:
        """Note that so many more units are done, which were so many keys."""

    def end(self) -> None:
        """Note that the stage has ended. The job may go on without one."""

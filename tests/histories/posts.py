"""What the users of a history have written, and what they may therefore expect."""

from tests.harness.instances import Clusters
from tests.harness.model import Model


class Posts:
    def __init__(self, keys=24):
        self.keys = [b"user%d" % n for n in range(keys)]
        self.model = Model()

    async def add(self, server, score):
        """One post in every key."""
        await self._write(server, score, deleted=False)

    async def delete(self, server, score):
        """Deletes that post, at its own score."""
        await self._write(server, score, deleted=True)

    async def _write(self, server, score, deleted):
        events = [(key, score, b"post%d" % score) for key in self.keys]
        await server.write(events, deleted)
        self.model.apply(events, deleted)
        await server.survey()

    def forget_all_but(self, sets):
        """After a loss that an operator has accepted."""
        self.model.states = {
            slot: state for slot, state in self.model.states.items() if slot[0] + b"+" in sets
        }

    def _expected(self, key):
        return {member: score for _, score, member in self.model.timeline({key})}

    async def assert_all_read(self, server):
        """Every key reads exactly as written, and nothing is flagged."""
        events, degraded = await server.read(self.keys)
        assert events == {key: self._expected(key) for key in self.keys}, f"it read {events}"
        assert not degraded, "the read is degraded"

    async def flagged(self, server):
        """How many keys are degraded or unavailable. Each of the others must read exactly as written."""
        count = 0
        for key in self.keys:
            answer = await server.read([key])
            if answer.degraded or key not in answer.events:
                count += 1
            else:
                assert answer.events[key] == self._expected(key), (
                    f"{key} is wrong, and the read does not say so"
                )
        return count

    def assert_stored(self, farm):
        """Every cluster holds all that was written, once."""
        contents = Clusters(farm).contents()
        assert contents == [self.model.sets()] * len(farm), f"the clusters hold {contents}"

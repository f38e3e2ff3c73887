"""Continuous inserts, deletes and read-backs over HTTP, each read checked against the model."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx

from tests.harness.model import Model
from tests.harness.waiting import until

THREADS = 2
PAUSE_S = 0.01
MAX_OPERATIONS = 100_000


def send(http, events, deleted=False):
    body = [{"key": key.decode(), "score": score, "member": member.decode()} for key, score, member in events]
    response = http.post("/v1/delete" if deleted else "/v1/insert", json=body)
    assert response.is_success, response.text


def fetch(http, keys, limit=1000):
    """One timeline over the keys, which must be neither degraded nor short of a key."""
    response = http.post("/v1/feed", json={"keys": [key.decode() for key in keys], "limit": limit})
    assert response.json().keys() == {"events", "older", "newer"}, response.text
    return [(e["key"].encode(), e["score"], e["member"].encode()) for e in response.json()["events"]]


class Traffic:
    """Each thread has keys of its own, so it knows exactly what each of its reads must give.

    Leaving the block raises the first failed request or wrong read.
    """

    def __init__(self, server, keys=200, hot=()):
        self._url = server.url
        self._hot = list(hot)
        self.keys = [*hot, *(b"key%d" % n for n in range(keys))]
        self._models = [Model() for _ in range(THREADS)]
        self._operations = [0] * THREADS
        self._stop = threading.Event()
        self.write(server, [(key, n, b"old%d" % n) for key in self.keys for n in range(3)])
        self.write(server, [(key, 5, b"old0") for key in self.keys[::2]], deleted=True)

    def write(self, server, events, deleted=False):
        """For use while the threads are not running."""
        send(server.http, events, deleted)
        owners = {key: index % THREADS for index, key in enumerate(self.keys)}
        for event in events:
            self._models[owners[event[0]]].apply([event], deleted)

    @property
    def model(self):
        whole = Model()
        whole.states = {slot: state for model in self._models for slot, state in model.states.items()}
        return whole

    def __enter__(self):
        self._stop.clear()
        self._executor = ThreadPoolExecutor(THREADS)
        self._threads = [self._executor.submit(self._drive, number) for number in range(THREADS)]
        self._go_on()
        return self

    def __exit__(self, *_):
        try:
            self._go_on()
        finally:
            self._stop.set()
            self._executor.shutdown()
        for thread in self._threads:
            thread.result()

    def _go_on(self):
        goal = sum(self._operations) + 10
        until(lambda: sum(self._operations) >= goal or any(thread.done() for thread in self._threads))

    def _drive(self, number):
        model, mine = self._models[number], self.keys[number::THREADS]
        rng = random.Random(number + self._operations[number])
        with httpx.Client(base_url=self._url, timeout=30, trust_env=False, verify=False) as http:
            while not self._stop.wait(PAUSE_S) and self._operations[number] < MAX_OPERATIONS:
                self._operations[number] = now = self._operations[number] + 1
                keys = {*rng.sample(mine, 4), *(key for key in self._hot if key in mine)}
                deleted = rng.random() < 0.3
                # Mostly new members, so that no later write hides the loss of this one.
                events = [(key, 10 + now, b"m%d" % (now - rng.randrange(40) * deleted)) for key in keys]
                send(http, events, deleted)
                model.apply(events, deleted)
                keys |= {*rng.sample(mine, 4)}
                assert fetch(http, keys, 50) == model.timeline(keys)[:50]

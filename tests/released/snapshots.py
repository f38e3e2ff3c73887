"""A snapshot is all that some instances store, as JSON that any version of Redis can take back."""

import json
from pathlib import Path

FOLDER = Path(__file__).parent


def recording(commit):
    return json.loads((FOLDER / f"{commit}.json").read_text("utf-8"))


def _text(value):
    """Latin-1 has one character for each byte."""
    return value.decode("latin-1")


def _bytes(text):
    return text.encode("latin-1")


def take(instances):
    """`instances` are by name. What expires by itself, such as a lease, is left out."""
    return {name: _take_one(instance) for name, instance in instances.items()}


def _take_one(instance):
    client = instance.client
    found = {"address": instance.address, "string": {}, "hash": {}, "zset": {}, "stream": {}}
    for name in sorted(client.keys()):
        if client.pttl(name) != -1:
            continue
        match kind := client.type(name).decode():
            case "string":
                value = _text(client.get(name))
            case "hash":
                value = {_text(field): _text(text) for field, text in client.hgetall(name).items()}
            case "zset":
                value = {
                    _text(member): score for member, score in client.zrange(name, 0, -1, withscores=True)
                }
            case "stream":
                value = {
                    _text(id_): {_text(field): _text(text) for field, text in fields.items()}
                    for id_, fields in client.xrange(name)
                }
        found[kind][_text(name)] = value
    return found


def load(snapshot, instances):
    """Puts it on empty instances, by name. Its topology gets the addresses of these."""
    addresses = {snapshot[name]["address"]: instance.address for name, instance in instances.items()}
    for name, instance in instances.items():
        load_one(snapshot[name], instance, addresses)


def load_one(stored, instance, addresses):
    client = instance.client
    for name, text in stored["string"].items():
        client.set(_bytes(name), _bytes(text))
    for name, fields in stored["hash"].items():
        for field, text in fields.items():
            readdressed = '"'.join(addresses.get(word, word) for word in text.split('"'))
            client.hset(_bytes(name), field, _bytes(readdressed))
    for name, scores in stored["zset"].items():
        client.zadd(_bytes(name), {_bytes(member): score for member, score in scores.items()})
    for name, entries in stored["stream"].items():
        for id_, fields in entries.items():
            client.xadd(_bytes(name), {field: _bytes(text) for field, text in fields.items()}, id_)

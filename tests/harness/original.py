"""Speaking the original Roshi's protocol."""

import base64
import json
import struct
from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXCHANGES = json.loads((FIXTURES / "exchanges.json").read_text())


def b64(value):
    return base64.b64encode(value.encode() if isinstance(value, str) else value).decode()


def cursor(score, member):
    return f"{int.from_bytes(struct.pack('>d', score))}A{base64.urlsafe_b64encode(member).decode()}"


def write(server, events, deleted=False):
    body = [{"key": b64(key), "score": score, "member": b64(member)} for key, score, member in events]
    return server.http.request("DELETE" if deleted else "POST", "/", json=body)


def select(server, keys, **query):
    return server.http.request("GET", "/", json=list(map(b64, keys)), params=query)


def decoded(rows):
    return [(base64.b64decode(row["key"]), row["score"], base64.b64decode(row["member"])) for row in rows]


def read(server, keys, **query):
    """The keys' events as one list of (key, score, member)."""
    records = select(server, keys, **query).raise_for_status().json()["records"]
    return decoded(
        records if isinstance(records, list) else [row for rows in records.values() for row in rows]
    )


def replay(server, case):
    """Checks the recorded answers to the letter: `10` is not `10.0`."""
    for step in case["steps"]:
        headers = {"content-type": step["content_type"]} if step["content_type"] else {}
        response = server.http.request(step["method"], step["target"], content=step["body"], headers=headers)
        answer = response.json()
        assert answer.pop("duration" if response.is_success else "error")
        assert response.status_code == step["status"], step
        assert json.dumps(answer, sort_keys=True) == json.dumps(step["response"], sort_keys=True), step

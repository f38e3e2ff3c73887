"""Waiting for a condition, never for a fixed time."""

import asyncio
import time

POLL_S = 0.01


def until(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        time.sleep(POLL_S)
    return result


async def eventually(condition, timeout_s=20):
    """As `until`, while the event loop goes on."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {condition}"
        await asyncio.sleep(POLL_S)
    return result

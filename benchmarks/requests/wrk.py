"""Running wrk, and reading its report."""

import json
import math
import signal
import subprocess
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks.requests.protocols import BLANK, Request
from benchmarks.rig.errors import RunError
from roshi.testing.processes import end_with_parent

REQUEST_TIMEOUT_S = 3
_SCRIPT = Path(__file__).with_name("load.lua")
#: wrk sets its signal handler a moment after its first request, and dies of a signal before that.
MIN_RUN_S = 0.2
#: A run of these in a request takes the next keys of a ring, a file in which a separator follows each key.
WINDOW, SEPARATOR = "@", '","'
_GRACE_S = 30
_POLL_S = 0.02


class Report(NamedTuple):
    requests: int
    per_s: float
    p50_ms: float
    p99_ms: float
    last_serial: int


def parse(output: str, connections: int) -> Report:
    try:
        found = json.loads(output.splitlines()[-1])
    except (IndexError, ValueError):
        raise RunError(f"wrk gave no report: {output.strip()}") from None
    if errors := [f"{count} {kind}" for kind, count in found["errors"].items() if count]:
        raise RunError(f"wrk counted errors in {found['requests']} requests: {', '.join(errors)}")
    if not found["requests"]:
        raise RunError("no request was answered")
    # Each connection has a request in flight at the end, half done on average. To leave those out
    # would count against the slower side.
    per_s = (found["requests"] + connections / 2) / found["duration_us"] * 1e6
    return Report(
        found["requests"], per_s, found["p50_us"] / 1e3, found["p99_us"] / 1e3, found["last_serial"]
    )


def write_requests(path: Path, requests: Iterable[Request]) -> None:
    path.write_text("".join(f"{' '.join(request)}\n" for request in requests), "utf-8")


class Wrk:
    """Each run goes on with the requests and serial numbers where the one before it stopped."""

    def __init__(
        self,
        url: str,
        requests: Path,
        connections: int,
        serial: int,
        ring: Path | None = None,
        token: str = "",
    ) -> None:
        self._mode = ("ring", str(ring)) if ring else ()
        self._headers = (f"--header=Authorization: Bearer {token}",) if token else ()
        self._url, self._requests, self._connections, self._serial = url, requests, connections, serial

    def run(self, seconds: float, enough: Callable[[], bool] = lambda: False) -> Report:
        """Sends requests for so many seconds, or until `enough` says so.

        wrk's own duration is in whole seconds, so it is only a bound, and a signal ends the run.
        """
        command = [
            *("wrk", "--threads=1", f"--connections={self._connections}", f"--script={_SCRIPT}"),
            *(f"--duration={math.ceil(seconds) + 1}s", f"--timeout={REQUEST_TIMEOUT_S}s"),
            *self._headers,
            self._url,
            *("--", str(self._requests), BLANK, str(self._serial), *self._mode),
        ]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, preexec_fn=end_with_parent
        ) as process:
            try:
                said = process.stdout.readline()
                deadline = time.monotonic() + seconds
                time.sleep(MIN_RUN_S)
                while process.poll() is None and time.monotonic() < deadline and not enough():
                    time.sleep(_POLL_S)
                process.send_signal(signal.SIGINT)
                process.wait(_GRACE_S)
                report = parse(said + process.stdout.read(), self._connections)
            except subprocess.TimeoutExpired:
                raise RunError("wrk did not stop") from None
            finally:
                process.kill()
        self._serial = report.last_serial
        return report

"""Signals that come while a server starts, as they do in a container."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.harness.ports import free_port
from tests.harness.programs import BIN
from tests.harness.waiting import until

DOCKERFILE = (Path(__file__).parents[2] / "Dockerfile").read_text()
ENTRYPOINT = json.loads(re.search(r"(?m)^ENTRYPOINT (.*)", DOCKERFILE)[1])
AS_PID_1 = ["unshare", "--user", "--map-root-user", "--pid", "--fork"]


def start(lab, *wrappers):
    """A server that cannot finish starting before its token is written to the pipe that is returned."""
    os.mkfifo(pipe := lab.folder / "tokens")
    port = free_port()
    serve = (
        "serve",
        "--init",
        "--redis",
        lab.clusters(1),
        "--port",
        port,
        "--workers",
        1,
        "--token-file",
        pipe,
    )
    return lab.http_program(*wrappers, BIN / "roshi", *serve, port=port, program="/usr/bin/env"), pipe


@pytest.fixture
def _namespaces():
    if subprocess.run(["env", *AS_PID_1, "true"], capture_output=True).returncode:
        pytest.skip("needs unshare, and the right to make namespaces")


@pytest.mark.usefixtures("_namespaces")
def test_as_pid_1_a_sigterm_ends_a_server_that_starts(lab):
    server, pipe = start(lab, *AS_PID_1)
    with pipe.open("w"):
        os.kill(*server.children(), signal.SIGTERM)
        assert server.process.wait(30) == 128 + signal.SIGTERM


@pytest.mark.usefixtures("_namespaces")
def test_in_the_image_not_even_a_sigterm_before_python_is_lost(lab):
    signal_first = ("sh", "-c", 'kill -TERM $$ && exec "$@"', "sh")
    server, _ = start(lab, *AS_PID_1, *ENTRYPOINT[:-1], *signal_first)
    assert server.process.wait(30) == 128 + signal.SIGTERM


def test_a_hangup_does_not_end_a_server_that_starts(lab):
    server, pipe = start(lab)
    with pipe.open("w") as tokens:
        server.process.send_signal(signal.SIGHUP)
        tokens.write("read t")
    server.wait_until_serving("/readyz").process.send_signal(signal.SIGHUP)
    until(lambda: "SIGHUP: reloading" in server.log)

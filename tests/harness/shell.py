"""Running a command that roshi printed, as an operator would."""

import os
import subprocess

from tests.harness.programs import BIN, environment


def cure(command):
    """Pastes it into a shell, and answers yes to any question."""
    env = environment({"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"})
    done = subprocess.run(
        ["bash", "-c", command], input="y\n", env=env, capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 0, done.stdout + done.stderr

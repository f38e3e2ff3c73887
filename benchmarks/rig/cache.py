"""What is slow to make is kept between runs, in the user's cache folder. It is safe to delete."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def folder() -> Path:
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "roshi-bench")
    path.mkdir(parents=True, exist_ok=True)
    return path


def git(*arguments: str) -> str:
    return _call("git", "-C", ROOT, *arguments)


def build(revision: str) -> tuple[str, Path]:
    """Installs a commit in a virtual environment of its own. Returns its short id and its `bin` folder."""
    commit = git("rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    home = folder() / f"{commit}-{sys.implementation.cache_tag}"
    if not (complete := home / "complete").exists():
        print(f"installing {revision} in {home}", file=sys.stderr)
        shutil.rmtree(home, ignore_errors=True)
        _call(sys.executable, "-m", "venv", home)
        with tempfile.TemporaryDirectory() as scratch:
            git("archive", "--prefix=roshi/", f"--output={scratch}/roshi.tar.gz", commit)
            _call(home / "bin" / "pip", "install", "--quiet", f"{scratch}/roshi.tar.gz")
        complete.touch()
    return commit[:7], home / "bin"


def _call(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"`{' '.join(map(str, command))}` failed: {done.stderr.strip()[-500:]}")
    return done.stdout.strip()

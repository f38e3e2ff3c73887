"""The docs' examples are run, and their output compared with what the page shows."""

import gzip
import os
import re
import subprocess
from pathlib import Path

import pytest
import typer.main

from roshi.cli.main import app
from tests.harness.ports import free_port
from tests.harness.programs import BIN, environment, run
from tests.harness.waiting import until

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDE = ROOT / "docs" / "getting-started.md"
DURATION = re.compile(r'"duration":"[^"]*"')


def examples(page):
    """The `$ command` lines of the `console` blocks, each with the output beneath it."""
    blocks = re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL)
    return [
        found
        for block in blocks
        for found in re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.M)
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != GUIDE], ids=lambda page: page.name
)
def test_the_examples_give_the_output_shown(lab, page):
    server = lab.server(lab.clusters(1, 1, 1))
    env = environment(
        {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "ROSHI_URL": server.url, "NO_PROXY": "*"}
    )
    for command, shown in examples(page):
        local = command.replace("localhost:6302", server.url.removeprefix("http://"))
        output = subprocess.run(local, shell=True, env=env, capture_output=True, text=True, check=True).stdout
        assert DURATION.sub("", output).split() == DURATION.sub("", shown).split(), command


def test_the_guide_goes_from_a_new_farm_to_a_reshard(lab):
    port = free_port()
    dev = lab.program("dev", "--port", port, "--workers", 1)  # which is what `make run` starts
    farm = until(lambda: re.search(r"--redis '(.*)'", dev.log), 60)[1]
    ports = dict(zip(map(str, range(6302, 6309)), [str(port), *re.findall(r":(\d+)", farm)], strict=True))

    def local(text):
        return re.sub(r"\b630[2-8]\b", lambda found: ports[found[0]], text)

    assert f"export ROSHI_REDIS='{farm}'" in local(GUIDE.read_text())
    settings = {"ROSHI_URL": f"http://127.0.0.1:{port}", "ROSHI_REDIS": farm, "NO_PROXY": "*"}
    env = environment({"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | settings)
    for command, shown in examples(GUIDE):
        done = subprocess.run(local(command), shell=True, env=env, capture_output=True, text=True, check=True)
        pattern = ".*".join(map(re.escape, " ".join(local(shown).split()).split("...")))
        assert re.fullmatch(pattern, " ".join(done.stdout.split())), (command, done.stdout)


def test_the_backup_line_can_run_twice_and_keeps_the_last_good_backup(lab, tmp_path):
    (line,) = re.findall(r"^roshi export .*gzip.*", (ROOT / "docs" / "backup.md").read_text(), re.M)
    instance = lab.instance()
    env = environment({"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "FARM": instance.address})
    for member in ("first", "second"):
        run("import", "-", "--redis", instance.address, stdin=f"key,score,member\nk,1,{member}".encode())
        subprocess.run(line, shell=True, env=env, cwd=tmp_path, check=True)
    instance.kill()
    assert subprocess.run(line, shell=True, env=env, cwd=tmp_path, capture_output=True).returncode == 1
    assert b"second" in gzip.decompress((tmp_path / "backup.jsonl.gz").read_bytes())


def test_the_readmes_python_runs(lab):
    program = "".join(re.findall(r"```python\n(.*?)```", PAGES[0].read_text(), re.DOTALL))
    local = program.replace("http://localhost:6302", lab.server(lab.clusters(1)).url)
    assert run("-c", local, program="python").stdout.splitlines() == re.findall(r"^ *# (.*)", program, re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()


def options_of(command):
    own = {flag for option in command.params for flag in option.opts}
    return own.union(*map(options_of, getattr(command, "commands", {}).values()))


def test_every_option_is_documented():
    flags = options_of(typer.main.get_command(app))
    assert "--max-age" in flags  # of a subcommand
    documented = set(re.findall(r"--[\w-]+", "".join(page.read_text() for page in PAGES)))
    assert {flag for flag in flags if flag.startswith("--")} - documented == set()

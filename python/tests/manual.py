"""Reads the manual's code blocks, and runs them as a reader would: in order, in one folder, against real servers."""

import ast
import asyncio
import functools
import inspect
import re
import shlex
import subprocess
import sys
import textwrap
from dataclasses import dataclass

import insitu
from etcd import ETCD
from harness import INSITU, ROOT, Process, clean_environment, free_port, run

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}

# Commands that the tests do not run, by a pattern for their start, with the reason. `check_without_running` checks them.
NOT_RUN = {
    r"scripts/test\b": "It is what runs these tests.",
    r"(cargo install|pip install|scripts/package)\b": "It compiles a release build, and downloads its dependencies.",
    r"(python3 -m venv \.venv|source \.venv/bin/activate)$": "scripts/test does the same before these tests.",
    r"scripts/gpu\b": "It needs a GPU.",
    r"(python )?bench/": "A benchmark needs its data and its peers, and takes minutes.",
    r"aws s3 sync\b": "The AWS command is not installed. test_executor.py copies such a prefix and opens it.",
}
# Commands that run until they are stopped.
SERVICE = re.compile(r"(etcd|insitu (serve|cluster (shard|coordinator)))\b")


@dataclass
class Block:
    language: str
    text: str
    heading: str


def blocks(page):
    text, found, heading = PAGES[page].read_text("utf-8"), [], ""
    for match in re.finditer(r"^#+ ([^\n]*)|^ *```(\w*)\n(.*?)^ *```$", text, re.MULTILINE | re.DOTALL):
        if match[1]:
            heading = match[1]
        else:
            found.append(Block(match[2], textwrap.dedent(match[3]), heading))
    assert text.count("```") == 2 * len(found) and "~~~" not in text, f"{page} has a block that was not recognized"
    return found


def code_spans(page):
    """The code in a page's sentences and tables."""
    prose = re.sub(r"```.*?```", "", PAGES[page].read_text("utf-8"), flags=re.DOTALL)
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose)]


def commands(script):
    """Splits a shell block into commands. One continues over several lines within quotes, or after a backslash."""
    pending = ""
    for line in script.replace("\\\n", "").splitlines():
        pending += line
        try:
            words = shlex.split(pending, comments=True)
        except ValueError:
            pending += "\n"
            continue
        if words:
            yield pending.strip()
        pending = ""
    assert not pending, f"a quote is not closed: {pending}"


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", text))


@functools.cache
def insitu_options():
    """For each subcommand, such as ("cluster", "shard"), its flags and its own subcommands. The completions list them."""
    found = re.findall(r'^ *(insitu\w*)\)\n *opts="(.*)"', run("completions", "bash"), re.MULTILINE)
    paths = [tuple(re.split("__(?:subcmd__)?", name)[1:]) for name, _ in found]
    return {path: set(words.split()) for path, (_, words) in zip(paths, found, strict=True)}


def check_insitu_usage(words):
    """Checks the subcommand and the flags of `insitu WORDS`. Upper-case words are placeholders."""
    path, options = (), insitu_options()
    for word in words:
        if not re.fullmatch(r"[a-z][a-z-]*", word) or "help" not in options[path]:
            break
        assert word in options[path], f"insitu {' '.join(words)}: there is no such command"
        path += tuple(word.split("-"))
    assert flags_in(" ".join(words)) <= options[path], f"insitu {' '.join(words)}: there is no such flag"


def check_without_running(command):
    """Checks that the scripts, flags and packages that a command names exist."""
    words = shlex.split(command, comments=True)
    flags = flags_in(" ".join(words))
    if script := next((word for word in words[:2] if word.startswith(("scripts/", "bench/"))), None):
        assert (ROOT / script).is_file(), command
        assert script != words[0] or (ROOT / script).stat().st_mode & 0o100, f"{script} is not executable"
        # Their --help cannot be run without the peers. Flags after `--` go to the race, or to `insitu build`.
        known = flags_in((ROOT / script).read_text("utf-8"))
        if "--" in words:
            is_race = script == "bench/run"
            known |= flags_in((ROOT / "bench/race.py").read_text("utf-8")) if is_race else insitu_options()["build",]
        assert flags <= known, command
    elif words[0] == "cargo":
        assert flags <= flags_in(subprocess.check_output([*words[:2], "--help"], text=True)), command
    elif words[0] == "pip":
        tested = (ROOT / "python/requirements-dev.txt").read_text().split()
        assert set(words[2:]) <= {".", *tested, *(line.split("==")[0] for line in tested)}, command
    elif words[0] == "aws":
        assert len(words) == 5 and words[3].startswith("s3://"), command
    else:
        assert " ".join(words) in (ROOT / "scripts/test").read_text(), command


class Reader:
    """Follows one page. The page's test first supplies what the page takes for granted, such as files and variables."""

    def __init__(self, page, folder):
        self.page, self.folder = page, folder / "work"
        self.folder.mkdir()
        # The variables of the Python blocks.
        self.names = {"insitu": insitu}
        # What to put in place of the page's example hosts and paths.
        self.replacements = {}
        # For a block in any other language, the function that checks it.
        self.checks = {"sh": self.run_shell, "python": self.run_python}
        # Each command that has ended, with what it printed to stdout.
        self.printed = {}
        self.services, self.port = [], functools.cache(lambda _: free_port())

        self.tools = folder / "tools"
        self.tools.mkdir()
        curl = ["/usr/bin/env", f"PATH={clean_environment()['PATH']}", "curl", "--silent", "--show-error", "--fail"]
        for name, words in {
            "insitu": INSITU,
            "python": [sys.executable],
            "curl": curl,
            "etcd": [str(ETCD / "etcd")],
        }.items():
            (self.tools / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
            (self.tools / name).chmod(0o755)
        self.env = {
            "PATH": f"{self.tools}:{clean_environment()['PATH']}",
            "INSITU_LISTEN": f"127.0.0.1:{self.port('7700')}",
            # Nothing listens there. A page that uses S3 must start a server for it.
            "AWS_ENDPOINT": f"http://127.0.0.1:{free_port()}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "HF_HUB_OFFLINE": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
        }

    def follow(self):
        for block in blocks(self.page):
            place = f"{self.page}, under {block.heading!r}"
            if block.language == "text" and re.search(r"-->|->|\[--|\\_", block.text):
                continue  # A diagram.
            assert block.language in self.checks, f"{place}: no test checks this {block.language} block"
            self.checks[block.language](block.text)

    def output(self, words):
        """What the last command that has `words` in it printed."""
        return [text for command, text in self.printed.items() if words in command][-1]

    def localize(self, text):
        """Moves the example's addresses to free ports on loopback, and fails if it names any other host."""
        text = re.sub(r"(?:localhost|127\.0\.0\.1):(\d+)", lambda match: f"127.0.0.1:{self.port(match[1])}", text)
        for old, new in self.replacements.items():
            text = text.replace(old, new)
        hosts = re.findall(r"https?://([\w.-]+)", text) + re.findall(r"([a-z0-9][\w.-]*):\d{4,5}\b", text)
        assert set(hosts) <= {"127.0.0.1"}, f"{self.page}: give this example a local stand-in for its host:\n{text}"
        return text

    def run_shell(self, script):
        for command in commands(script):
            if any(re.match(pattern, command) for pattern in NOT_RUN):
                check_without_running(command)
                continue
            command = self.localize(command)
            words = shlex.split(command, comments=True)
            assert not any(word.startswith(("/", "~")) for word in words), f"{command}: it leaves the test's folder"
            if words[0] == "export":
                self.env |= dict(word.split("=", 1) for word in words[1:])
            elif words[0] == "cd":
                self.folder /= words[1]
            elif SERVICE.match(command):
                self.start(command.removesuffix("&"))
            else:
                bash, env = ["bash", "-euo", "pipefail", "-c", command], clean_environment(self.env)
                done = subprocess.run(bash, cwd=self.folder, env=env, capture_output=True, text=True, timeout=300)
                assert done.returncode == 0, f"{self.page}: {command}\n{done.stdout}{done.stderr}"
                self.printed[command] = done.stdout

    def start(self, command):
        """Starts a server, a node or etcd. Returns the URL of a server or node once it is listening."""
        script = f"cd {shlex.quote(str(self.folder))} && exec {command}"
        log = self.tools / f"service-{len(self.services)}.log"
        self.services.append(service := Process(["bash", "-c", script], log, self.env))
        return command.startswith("insitu") and service.await_log(r"listening on (https?://[\d.]+:\d+)")[1]

    def run_python(self, source):
        """Runs a block. One that starts with a comment such as `# search.py` is saved under that name instead."""
        source = self.localize(source)
        if saved := re.match(r"# (\w+\.py)\n", source):
            (self.folder / saved[1]).write_text(source)
            stem, page = saved[1].removesuffix(".py"), PAGES[self.page].read_text("utf-8")
            assert f"\npython {saved[1]}" in page or f"\nfrom {stem} import" in page, f"nothing runs {saved[1]}"
            return
        result = eval(compile(source, self.page, "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), self.names)
        if inspect.iscoroutine(result):
            asyncio.run(result)

    def close(self):
        for service in self.services:
            service.kill()
            assert "panicked" not in service.log()

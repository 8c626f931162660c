"""Running parts in processes of their own. This one leaves the device alone."""

import json
import os
import pathlib
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

ROOT = pathlib.Path(__file__).parents[2]
PREFIX = "result: "  # of a part's own lines, among whatever its libraries print
_SECONDS_TO_START = 60


class Part(NamedTuple):
    """`function` is "module:name". It yields dictionaries, with a `name` and maybe `passed`."""

    name: str
    function: str
    argument: object = None


class Stage(NamedTuple):
    """Parts that may run at once, each for so many seconds."""

    seconds: float
    parts: list[Part]


class Results:
    """Prints each result as it comes, and adds it to a file as a line of JSON."""

    def __init__(self, path=None):
        self.failed, self.began, self._lock = [], time.monotonic(), threading.Lock()
        is_folder = path is not None and (path.is_dir() or not path.suffix)
        self.path = path / "accelerator.jsonl" if is_folder else path
        if self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)

    def add(self, part, result):
        elapsed = round(time.monotonic() - self.began)
        shown = dict(result)
        name, passed = shown.pop("name"), shown.pop("passed", None)
        verdict = {None: "", True: "passed", False: "FAILED"}[passed]
        cells = (f"{k} {v:.6g}" if type(v) is float else f"{k} {v}" for k, v in shown.items())
        with self._lock:
            print(f"{elapsed:3} s  {verdict:6}  {part}: {name}: {', '.join(cells)}", flush=True)
            if passed is False and part not in self.failed:
                self.failed.append(part)
            if self.path is not None:
                with self.path.open("a", encoding="utf-8") as file:
                    print(json.dumps({"part": part, "elapsed": elapsed} | result), file=file)


def identify(results):
    """The device and the versions, or None if JAX cannot start."""
    found = run(Part("machine", "worker:machine"), _SECONDS_TO_START, results)
    return found[0] if found else None


def run_stages(stages, names, patience, results):
    """A part gets its stage's seconds, and any that the stages before have left over."""
    deadline = results.began

    def run_part(part, least):
        run(part, max(deadline - time.monotonic(), least), results)

    for stage in stages:
        deadline += (least := stage.seconds * patience)
        parts = [part for part in stage.parts if part.name in names]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(run_part, parts, [least] * len(parts)))


def run(part, seconds, results):
    """The part's results. If it crashes or is stopped, one more says so."""
    command = [sys.executable, "-X", "faulthandler", "-m", f"{__package__}.worker"]
    command += [part.function, json.dumps(part.argument)]
    found = []
    with tempfile.TemporaryFile("w+", errors="replace") as errors:
        how = dict(cwd=ROOT, env=_environment(), stdout=subprocess.PIPE, stderr=errors, text=True)
        with subprocess.Popen(command, errors="replace", **how) as process:
            timer = threading.Timer(seconds, process.kill)
            timer.start()
            try:
                for line in process.stdout:
                    if line.startswith(PREFIX):
                        found.append(json.loads(line.removeprefix(PREFIX)))
                        results.add(part.name, found[-1])
                process.wait()
            finally:
                was_late = timer.finished.is_set()
                timer.cancel()
        if process.returncode:
            errors.seek(0)
            name = f"Stopped after {seconds:.0f} s" if was_late else "Crashed"
            ending = dict(status=process.returncode, output=errors.read()[-3000:])
            results.add(part.name, dict(name=name, passed=False, **ending))
    return found


def _environment():
    environment = os.environ | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # several processes, and PyTorch, share the card
        "OPENBLAS_NUM_THREADS": "1",  # its idle threads spin, and would starve the other parts
        "JAX_ENABLE_COMPILATION_CACHE": "false",  # first calls are timed
    }
    if (platforms := environment.get("JAX_PLATFORMS")) and "cpu" not in platforms.split(","):
        environment["JAX_PLATFORMS"] += ",cpu"  # answers are compared with the CPU's
    return environment

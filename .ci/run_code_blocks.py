"""Runs the manual's examples, two processes at a time.

The Python blocks of a Markdown page are one program. For a package's folder, doctest runs the
examples in its docstrings. An estimate that is not ok fails, unless its warning is expected.
"""

import pathlib
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

PREAMBLE = """
import gc; gc.set_threshold(100_000)  # tracing makes millions of objects
import warnings, jaxmc; warnings.simplefilter("error", jaxmc.EstimateWarning)
"""
DOCTEST = ["-m", "pytest", "-q", "--doctest-modules", "-W", "error::jaxmc.EstimateWarning"]


def program_of(page):
    text = page.read_text(encoding="utf-8")
    return "\n".join(re.findall(r"^```(?:python|py)\n(.*?)^```", text, re.S | re.M))


def passes(path, arguments):
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, *arguments]
        output = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8")
        result = subprocess.run(command, cwd=scratch, **output)
    outcome = "FAILED" if result.returncode else "passed"
    print(f"{path}: {outcome} in {time.monotonic() - start:.0f} s\n{result.stdout}", flush=True)
    return result.returncode == 0


paths = list(map(pathlib.Path, sys.argv[1:]))
jobs = {path: [*DOCTEST, path.resolve()] for path in paths if path.is_dir()}
programs = {path: program_of(path) for path in paths if not path.is_dir()}
# The longest go first, so that both processes finish at about the same time.
for page in sorted(programs, key=lambda page: -len(programs[page])):
    if programs[page]:
        jobs[page] = ["-c", PREAMBLE + programs[page]]

with ThreadPoolExecutor(2) as pool:
    passed = list(pool.map(passes, jobs, jobs.values()))
if failed := [str(path) for path, ok in zip(jobs, passed, strict=True) if not ok]:
    sys.exit(f"Examples failed in {', '.join(failed)}.")

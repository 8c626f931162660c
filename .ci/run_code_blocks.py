"""Runs the Python blocks of each Markdown page as one program, in a process of its own.

An estimate that is not ok fails the page, unless the page expects the warning.
"""

import pathlib
import re
import subprocess
import sys
import tempfile

PREAMBLE = "import warnings, jaxmc; warnings.simplefilter('error', jaxmc.EstimateWarning)\n"

for page in map(pathlib.Path, sys.argv[1:]):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    if blocks:
        print(f"{page}: {len(blocks)} blocks", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            program = PREAMBLE + "\n".join(blocks)
            subprocess.run([sys.executable, "-c", program], cwd=scratch, check=True)

"""Examples, benchmarks and test integrals.

Start with `hypersphere.py`, and the textbook examples in `classical/`. The manual's figures come
from `benchmarks/`, and most of those run on the test integrals in `integrals/`.
"""

import os

# So that `python -m experiments.peers` is short for `python -m experiments.benchmarks.peers`.
__path__.append(os.path.join(__path__[0], "benchmarks"))

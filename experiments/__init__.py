"""Examples, benchmarks and test integrals.

Start with `hypersphere.py`, and the textbook examples in `classical/`. The manual's figures come
from `peers.py` and `benchmarks/`, and most of those run on the test integrals in `integrals/`.
`accelerator/` checks and times jaxmc on whichever device there is.
"""

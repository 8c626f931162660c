"""Checks and timings on whichever device JAX finds. `__main__.py` lists the parts."""

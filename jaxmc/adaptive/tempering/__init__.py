"""The second search, for a density that the first could not fit: a posterior, as a rule.

Newton's method and tempered sequential Monte Carlo find its mass, and a proposal is fitted to their
points. `search.py` is the place to start. Only the host runs this, so it is plain NumPy.
"""

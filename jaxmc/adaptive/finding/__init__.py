"""Finding where an integrand's mass is. `population.py` is the place to start."""

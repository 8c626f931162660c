"""Choosing between the fitted methods, by pilot runs. `pilots.py` is the place to start."""

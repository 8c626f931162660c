"""A tensor train of the integrand as a control variate, fitted along lines parallel to the axes.

The search sees only `plan.py`.
"""

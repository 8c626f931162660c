"""Fitting proposals to an integrand."""

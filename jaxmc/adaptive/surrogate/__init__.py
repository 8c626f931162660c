"""Fitting a tensor train to an integrand, from its values along lines parallel to the axes."""

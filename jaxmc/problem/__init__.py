"""Posing: an integrand, a domain, a proposal and controls become one weight function."""

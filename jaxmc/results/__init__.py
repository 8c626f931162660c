"""Reporting: moments become an `Estimate`, with its error floors, tail and status."""

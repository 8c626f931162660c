"""Which cases of a table the short suite runs. `make test-long` runs the others."""

import pytest


def long(*values, **options):
    """A case that only `make test-long` runs."""
    return pytest.param(*values, marks=pytest.mark.long, **options)


def long_but(short, names):
    """Cases by name, of which only the `short` ones are in the default run."""
    assert set(short) <= set(names)
    return [name if name in short else long(name) for name in names]


def short_in(precision):
    """Marks a test whose other precision is left to `make test-long`."""
    cases = long_but([precision], ["float32", "float64"])
    return pytest.mark.parametrize("precision", cases, indirect=True)


def in_each_precision(names, *, float32, float64):
    """Parametrise by `name` and `precision`. The short suite has the names listed for each."""
    assert {*float32, *float64} <= set(names)
    cases = [
        (name, precision) if name in short else long(name, precision)
        for precision, short in (("float32", float32), ("float64", float64))
        for name in names
    ]
    return pytest.mark.parametrize("name, precision", cases, indirect=["precision"])

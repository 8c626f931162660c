"""Which cases of a table the short suite runs. `make test-long` runs the others."""

import pytest


def long(*values, **options):
    return pytest.param(*values, marks=pytest.mark.long, **options)


def in_each_precision(names, *, float32, float64):
    """Parametrise by `name` and `precision`. The short suite has the names listed for each."""
    assert {*float32, *float64} <= set(names)
    cases = [
        (name, precision) if name in short else long(name, precision)
        for precision, short in (("float32", float32), ("float64", float64))
        for name in names
    ]
    return pytest.mark.parametrize("name, precision", cases, indirect=["precision"])


def short_in(precision):
    """Parametrise by `precision`, of which the short suite has this one."""
    cases = [each if each == precision else long(each) for each in ("float32", "float64")]
    return pytest.mark.parametrize("precision", cases, indirect=True)

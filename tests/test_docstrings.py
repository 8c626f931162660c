"""`make docs` runs the docstrings' examples. This checks that there is one to run."""

import doctest
import inspect

import pytest

import jaxmc

PUBLIC = [getattr(module, name) for module in (jaxmc, jaxmc.plot) for name in module.__all__]
FUNCTIONS = [member for member in PUBLIC if inspect.isfunction(member)]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_public_function_has_an_example_whose_result_is_checked(function):
    _, _, section = inspect.getdoc(function).partition("\nExamples:\n")
    examples = doctest.DocTestParser().get_examples(section)
    assert any(f".{function.__name__}(" in example.source for example in examples)
    assert examples[-1].want

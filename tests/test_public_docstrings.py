"""``help()`` describes every parameter of a public function and every attribute of a result."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import cached_property

import pytest

import mlflow_gof
import mlflow_gof.spark

PUBLIC = {name: getattr(mlflow_gof, name) for name in mlflow_gof.__all__}
PUBLIC["spark.evaluate"] = mlflow_gof.spark.evaluate
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
RESULTS = [name for name, value in PUBLIC.items() if is_dataclass(value)]


def entries(documented, section):
    """Return the names with an entry, such as "low, high : float", in a docstring's section."""
    body = inspect.getdoc(documented).partition(f"{section}\n{'-' * len(section)}\n")[2]
    body = re.split(r"\n\w+\n-+\n", body)[0]
    headings = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?\n {4}\S", body, flags=re.MULTILINE)
    return {name for heading in headings for name in heading.split(", ")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_exactly_its_parameters(name):
    function = PUBLIC[name]
    assert entries(function, "Parameters") == set(inspect.signature(function).parameters)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_documents_every_public_attribute(name):
    cls = PUBLIC[name]
    stored = {field.name for field in fields(cls)}
    computed = dict(inspect.getmembers(cls, lambda m: isinstance(m, property | cached_property)))
    # help() shows a property's own docstring too.
    needed = stored | {name for name, member in computed.items() if not member.__doc__}
    documented = entries(cls, "Attributes")
    assert {name for name in needed if not name.startswith("_")} <= documented
    assert documented <= stored | set(computed)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_raises_and_has_an_example(name):
    assert "GofError" in entries(PUBLIC[name], "Raises")
    assert doctest.DocTestParser().get_examples(PUBLIC[name].__doc__)

"""The types that editors show, against the options that are declared."""

import inspect
from dataclasses import fields
from typing import get_args, get_type_hints

import pytest

import mlflow_gof
from mlflow_gof import keywords
from mlflow_gof.config import DISTINGUISHERS, MLFLOW_SPELLINGS, OUTPUTS, Options

OPTIONS = {option.name for option in fields(Options)} | set(MLFLOW_SPELLINGS)
CALLS = [getattr(mlflow_gof, n) for n in ("gof_test", "check", "compare", "monitor", "repair")]


@pytest.mark.parametrize("call", [*CALLS, mlflow_gof.spark.evaluate])
def test_every_call_types_every_option_once(call):
    parameters = inspect.signature(call).parameters
    typed = getattr(keywords, parameters["options"].annotation.removeprefix("Unpack[")[:-1])
    assert set(get_type_hints(typed)) == OPTIONS - set(parameters)


def test_choices_and_scalar_types_agree():
    hints = get_type_hints(keywords.AllOptions)
    assert get_args(hints["output"]) == OUTPUTS
    assert get_args(get_args(hints["distinguisher"])[0]) == DISTINGUISHERS
    for option in fields(Options):
        if (kind := option.metadata["kind"]) in (bool, int, float, str):
            assert kind in (hints[option.name], *get_args(hints[option.name]))


def test_spelled_out_defaults_are_the_declared_ones():
    for name, parameter in inspect.signature(mlflow_gof.gof_test).parameters.items():
        if name in OPTIONS:
            assert parameter.default == getattr(Options(), name)

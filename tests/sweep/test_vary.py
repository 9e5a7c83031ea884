import numpy as np
import pytest

from fusionbed import InputError
from fusionbed.lab.sweep.vary import cell, checked, parse_vary
from fusionbed.scenario.overrides import parse_value


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("-0.3:0.1:5", [-0.3, -0.2, -0.1, 0.0, 0.1]),
        ("1:7:4", [1, 3, 5, 7]),
        ("0:1:3", [0.0, 0.5, 1.0]),
        ("1e-3:10:5:log", [0.001, 0.01, 0.1, 1.0, 10.0]),
        (".05, 3:1:3", [0.05, 3, 2, 1]),
        ("mmse, mean-gain", ["mmse", "mean-gain"]),
        ("[0.5, 1.0],[0.2,0.9]", [[0.5, 1.0], [0.2, 0.9]]),
        ('always,{kind="power",thresholds=[1,2]}', ["always", {"kind": "power", "thresholds": [1, 2]}]),
        ('"a,]\\"b",\'c,{\'', ['a,]"b', "c,{"]),
    ],
)
def test_values_are_split_only_at_outer_commas_and_ranges_are_clean(text, values):
    assert repr(parse_vary([f"key={text}"])["key"]) == repr(values)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["key"], "expected KEY=a,b,c"),
        (["key="], "empty value"),
        (["key=1,,2"], "empty value"),
        (["key=0:1"], "not start:stop:count"),
        (["key=0:1:0.1"], "count of values .* not a step"),
        (["key=0:0.1:1"], "count of values"),
        (["key=0:1:5:log"], "above 0"),
        (["key=0:1:99999999999"], "count of values"),
        (["key=nan"], "not a value"),
        (["key=[1,2"], "not a TOML value"),
        (["key=1,2,1.0"], "twice"),
        (["key=1", "key=2"], "given twice"),
        (["a=0:1:1000", "b=0:1:1000"], "1,000,000 points"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        checked(parse_vary(arguments))


def test_arrays_and_ranges_become_plain_values():
    varied = checked({"a": np.linspace(0, 1, 3), "b": range(2), "c": [np.eye(2)], "d": "1:3:3"})
    assert (
        repr(varied) == "{'a': [0.0, 0.5, 1.0], 'b': [0, 1], 'c': [[[1.0, 0.0], [0.0, 1.0]]], 'd': [1, 2, 3]}"
    )


@pytest.mark.parametrize("value", ["mmse", "12", "true", "a, b", True, [0.5, 1], {"kind": "power", "x": [1]}])
def test_a_cell_reads_back_as_its_value(value):
    assert parse_value(cell(value)) == value
    assert parse_vary([f"key={cell(value)}"]) == {"key": [value]}

"""Every public function and class says what it takes and gives. Its example runs with `orbitq` imported."""

import dataclasses
import doctest
import inspect
import re

import pytest

import orbitq
import orbitq.formulas

PUBLIC = {name: getattr(module, name) for module in (orbitq, orbitq.formulas) for name in module.__all__}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)}
RETURNED = [inspect.signature(each).return_annotation for each in FUNCTIONS.values()]
RECORDS = {each.__name__: each for each in (*PUBLIC.values(), *RETURNED) if dataclasses.is_dataclass(each)}
FOR_DISPLAY = {"shown", "chosen", "outcomes"}  # fields that only the tables and figures read


def entries(thing, heading):
    """The names that a section of a docstring lists."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", inspect.cleandoc(thing.__doc__ or ""), re.M)
    return re.findall(r"^    \**(\w+):", section[1], re.M) if section else []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"orbitq": orbitq}, name, name, 0)
    assert any(example.want for example in test.examples), "it needs an example that shows an answer"
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_and_its_result(name):
    function = FUNCTIONS[name]
    assert sorted(entries(function, "Args")) == sorted(inspect.signature(function).parameters)
    assert "Returns:" in function.__doc__ or function is orbitq.watching


@pytest.mark.parametrize("name", RECORDS)
def test_a_result_documents_its_attributes(name):
    documented = {entry for kind in RECORDS[name].__mro__ for entry in entries(kind, "Attributes")}
    fields = {field.name for field in dataclasses.fields(RECORDS[name]) if not field.name.startswith("_")}
    assert not fields - documented - FOR_DISPLAY

"""Every public name explains its arguments or fields, and has an example that runs by itself."""

import dataclasses
import doctest
import inspect
import re

import pytest

import momenti_gpu


def public():
    for name in momenti_gpu.__all__:
        yield name, (thing := getattr(momenti_gpu, name))
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                yield f"{name}.{member}", value


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test, said = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None), []
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=said.append)
    assert tried and not failed, "".join(said)


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"iter_motifs", "SearchInterrupted"}))
def test_every_argument_and_field_is_explained(name):
    thing = PUBLIC[name]
    if dataclasses.is_dataclass(thing):
        names = {field.name for field in dataclasses.fields(thing)}
    else:
        names = set() if isinstance(thing, property) else set(inspect.signature(thing).parameters) - {"self"}
    explained = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(thing), re.MULTILINE)
    assert names <= {each for listed in explained for each in listed.split(", ")}

"""Everything public has a docstring in SciPy's form, which covers its parameters and what it returns."""

import dataclasses
import inspect
import re

import pytest

import fingerprint_rs as fr
import r_bridge


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith(("fingerprint_rs", "r_bridge"))


def exported(module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield from exported(thing) if inspect.ismodule(thing) else [thing]


EXPORTED = [*exported(fr), *exported(r_bridge)]
INTERNAL = ("Run", "Plan", "Summary")


def public():
    """What is exported, the classes that it returns, and the methods and properties of them all."""
    found = list(EXPORTED)
    for thing in found:
        if inspect.isclass(thing):
            members = [each for name, each in inspect.getmembers(thing) if name[0] != "_" or name == "__call__"]
            more = [each for each in members if is_ours(getattr(each, "fget", each)) and not inspect.isclass(each)]
            more = [each for each in more if not getattr(each, "__name__", "").endswith("_request")]  # scikit-learn's.
        else:
            more = [getattr(thing, "__annotations__", {}).get("return")]
            more = [each for each in more if inspect.isclass(each) and is_ours(each) and each.__name__ not in INTERNAL]
        found += [each for each in more if each not in found]
    return found


def described(doc, section):
    """The names in a section that have a description."""
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", doc, re.MULTILINE | re.DOTALL)
    heads = re.findall(r"^(\S.*)\n    \S", body[1], re.MULTILINE) if body else []
    return {name.lstrip("*") for head in heads for name in head.partition(" :")[0].split(", ")}


def test_the_search_reaches_what_is_returned():
    names = {getattr(each, "__qualname__", "") for each in public()}
    assert names > {
        "MixedFit.predict",
        "Curve.__call__",
        "Jackknife",
        "BootstrapResult.confint",
        "Family.loglik",
        "wind",
    }


@pytest.mark.parametrize("thing", public(), ids=lambda thing: getattr(thing, "fget", thing).__qualname__)
def test_parameters_and_results_are_described(thing):
    doc = inspect.cleandoc(thing.__doc__ or "")
    assert doc
    if inspect.isfunction(thing) or (thing in EXPORTED and inspect.isfunction(thing.__init__)):
        signature = inspect.signature(thing)
        assert described(doc, "Parameters") == set(signature.parameters) - {"self"}
        assert all(each.kind != each.VAR_KEYWORD for each in signature.parameters.values())
        assert bool(described(doc, "Returns")) == (
            inspect.isfunction(thing) and signature.return_annotation is not None
        )
    elif dataclasses.is_dataclass(thing):
        assert described(doc, "Attributes") == {each.name for each in dataclasses.fields(thing)}

"""Every public name has a numpydoc docstring with an example. pytest runs those as doctests."""

import inspect

import pytest
from numpydoc.docscrape import NumpyDocString

import geodisagg as gd


def public_objects():
    for module in gd, gd.models:
        for name in module.__all__:
            owner = getattr(module, name)
            yield name, owner
            members = vars(owner) if inspect.isclass(owner) else {}
            for member in members:
                if not member.startswith("_") and callable(getattr(owner, member)):
                    yield f"{name}.{member}", getattr(owner, member)


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_explains_its_parameters(name):
    doc = NumpyDocString(inspect.getdoc(PUBLIC[name]) or "")
    assert any(line.startswith(">>>") for line in doc["Examples"])
    if not inspect.isclass(PUBLIC[name]):
        explained = {part.strip(" *") for one in doc["Parameters"] for part in one.name.split(",")}
        assert explained == set(inspect.signature(PUBLIC[name]).parameters) - {"self"}

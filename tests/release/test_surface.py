"""Programs written against a release keep working. Never write a release's record again."""

import json
import tomllib
from pathlib import Path

import pytest

import geodisagg as gd
from tests.release.surface import surface

HERE = Path(__file__).parent
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.fixture(params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """How a call that suited the old parameters could fail or change under the new ones."""
    if not old:
        return []
    now = {name: (kind, default) for name, kind, default in new or []}
    found = [
        f"{name} is gone or changed"
        for name, kind, default in old
        if name not in now or now[name][0] != kind or default not in ("required", now[name][1])
    ]
    order, new_order = ([p[0] for p in each or [] if p[1] in POSITIONAL] for each in (old, new))
    if new_order[: len(order)] != order:
        found.append("the order changed")
    added = now.keys() - {name for name, _, _ in old}
    return found + [
        f"{name} is new and required"
        for name in added
        if now[name][1] == "required" and not now[name][0].startswith("VAR")
    ]


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", POSITIONAL[1], "required"], ["b", POSITIONAL[1], "1"]
    assert not breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "None"]])
    for changed in [a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", "required"]]:
        assert breaks([a, b], changed)


def test_every_call_and_attribute_is_still_there(released, today):
    assert released["calls"].keys() - today["calls"].keys() == set()
    broken = {route: breaks(old, today["calls"][route]) for route, old in released["calls"].items()}
    assert {route: why for route, why in broken.items() if why} == {}


def test_every_command_and_flag_is_still_there(released, today):
    for command, old in released["commands"].items():
        new = today["commands"][command]
        assert [p for p in old if p not in new] == [], command
        assert [p for p in new if p not in old and p[2] == "required"] == [], command
        arguments = [p for p in old if p[1] == "argument"]
        assert [p for p in new if p[1] == "argument"][: len(arguments)] == arguments


def test_every_study_key_is_still_there(released, today):
    old, new = released["study"], today["study"]
    assert old.keys() - new.keys() == set()
    assert [key for key, default in old.items() if default not in ("required", new[key])] == []
    in_old_tables = [key for key in new if key.rpartition(".")[0] in {"", *old}]
    assert [key for key in in_old_tables if new[key] == "required" != old.get(key)] == []


@pytest.mark.parametrize("path", sorted(HERE.glob("*.toml")), ids=lambda path: path.stem)
def test_a_released_study_file_opens(path):
    study = gd.Study.from_file(path)
    assert study.regions.id == "id"
    assert list(study.layers) == list(tomllib.loads(path.read_text(encoding="utf-8"))["layers"])

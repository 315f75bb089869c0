"""A program written against a release keeps working."""

import json
from pathlib import Path

import interface
import pytest

RECORDS = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def breaks(old, new):
    """The parameters through which a call that was valid would now fail or mean something else."""
    now = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    broken = [name for name, _, default in new if default is None and name not in dict_of(old)]
    for index, (name, kind, default) in enumerate(old):
        place, new_kind, new_default = now.get(name, (None, None, None))
        fits = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        if (
            not fits
            or (kind != "KEYWORD_ONLY" and place != index)
            or default not in (None, new_default)
        ):
            broken.append(name)
    return broken


def dict_of(parameters):
    return {name: rest for name, *rest in parameters}


def test_a_break_is_recognised():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([a], [a, b])
    assert breaks([a, b], [a]) == ["b"]
    assert breaks([a, b], [b, a]) == ["a", "b"]
    assert breaks([b], [b, a]) == ["a"]
    assert breaks([b], [["b", "KEYWORD_ONLY", "1"]]) == breaks([b], [[*b[:2], "2"]]) == ["b"]


def test_every_call_is_still_accepted(released):
    now = interface.signatures()
    broken = {name: breaks(old, now[name]) for name, old in released["signatures"].items()}
    assert not {name: parameters for name, parameters in broken.items() if parameters}


def test_every_attribute_is_still_there(released):
    now = interface.attributes()
    for name, old in released["attributes"].items():
        assert set(old) <= set(now[name]), name


def test_every_flag_is_still_accepted(released):
    for command, old in released["flags"].items():
        now = interface.flags()[command]
        for flag, was in old.items():
            assert now[flag]["nargs"] == was["nargs"], (command, flag)
            if now[flag]["choices"] is not None:
                assert set(was["choices"]) <= set(now[flag]["choices"]), (command, flag)
        required = [[f for f, a in flags.items() if a["required"]] for flags in (old, now)]
        assert required[0] == required[1], command

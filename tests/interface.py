"""The public interface as plain data. Run this file to record a release in `fixtures`."""

import argparse
import dataclasses
import inspect
import json

import napari_stnltv as st
from napari_stnltv.cli.parser import make_parser


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """[name, kind, default] for the parameters of each function, class and method."""
    found = {}
    for name in st.__all__:
        found[name] = _parameters(thing := getattr(st, name))
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            public = not member.startswith("_") or member in ("__call__", "__matmul__")
            if public and (inspect.isfunction(value) or inspect.ismethod(value)):
                found[f"{name}.{member}"] = _parameters(value)
    return found


def attributes():
    classes = {name: c for name in st.__all__ if inspect.isclass(c := getattr(st, name))}
    return {
        name: sorted(
            {member for member in dir(c) if not member.startswith("_")}
            | {f.name for f in (dataclasses.fields(c) if dataclasses.is_dataclass(c) else ())}
        )
        for name, c in classes.items()
    }


def flags():
    """For each command, what each flag or positional argument takes."""
    commands = next(a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: {
                "nargs": action.nargs,
                "choices": action.choices and list(action.choices),
                "required": action.required,
            }
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in commands.choices.items()
    }


if __name__ == "__main__":
    print(json.dumps({"signatures": signatures(), "attributes": attributes(), "flags": flags()}))

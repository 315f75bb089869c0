"""Attributes as text and as numbers, however they are stored."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

Attributes = Mapping[str, Any]


def text(value: Any) -> str:
    """An attribute as text. Imaris keeps an array of single characters."""
    if isinstance(value, np.ndarray):
        return "".join(map(text, value.ravel().tolist()))
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def word(attributes: Attributes, key: str) -> str:
    """A keyword in lower case; empty if there is none."""
    return text(attributes.get(key, "")).strip("\0 ").lower()


def words(value: Any) -> list[str]:
    """A list of names, from an array of them or from one text."""
    if isinstance(value, np.ndarray) and value.size > 1:
        return [text(name) for name in value.ravel().tolist()]
    return re.findall(r"[^:,\s\0]+", text(value))


def numbers(attributes: Attributes, key: str) -> np.ndarray:
    """The numbers of an attribute, in its own type. Some programs write them as text."""
    values = np.ravel(attributes.get(key, ()))
    if values.dtype.kind in "uif":
        return values
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            return np.array([kind(each) for each in words(values)], kind)
    return np.empty(0)


def unit_of(attributes: Attributes) -> str | None:
    """The unit, unless it is that of a pure number."""
    given = (text(attributes[key]) for key in ("units", "Units", "unit") if key in attributes)
    unit = next(given, "").strip("\0 ")
    return None if unit.lower() in ("", "1", "-", "none", "unitless", "dimensionless") else unit

"""What belongs to layers for as long as they are open, and is no part of their files.

It outlasts every widget, and goes with its layer. So that it can, nothing that is remembered may
hold a layer or its samples: it names a layer by `id_of`.
"""

from collections.abc import Iterable
from typing import Any
from uuid import uuid4
from weakref import WeakKeyDictionary

_memory: "WeakKeyDictionary[Any, dict[str, Any]]" = WeakKeyDictionary()


def remember(owners: Iterable[Any], key: str, value: Any) -> None:
    """With each of an image's layers, so that it stays when some of them are deleted."""
    for owner in owners:
        _memory.setdefault(owner, {})[key] = value


def recall(owners: Iterable[Any], key: str, default: Any = None) -> Any:
    return next((_memory[x][key] for x in owners if key in _memory.get(x, ())), default)


def id_of(layer: Any) -> str:
    """It stays when the layer is renamed, and a duplicate has another."""
    return _memory.setdefault(layer, {}).setdefault("id", uuid4().hex)


def with_ids(viewer: Any, ids: Iterable[str]) -> tuple[Any, ...]:
    """These layers; none unless all of them are open."""
    known = {id_of(layer): layer for layer in viewer.layers}
    found = tuple(known.get(each) for each in ids)
    return () if None in found else found

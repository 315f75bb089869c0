"""Lists within sentences."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def numbers(values: Any) -> str:
    """Each of them, or their range if there are many."""
    known = [value for value in np.ravel(values).tolist() if value is not None]
    if len(known) > 6:
        return f"{min(known):.4g} to {max(known):.4g}"
    return joined([f"{value:.4g}" for value in known])


def named_references(names: Sequence[str]) -> str:
    """As in "dark and white references"."""
    return f"{joined(names)} reference" + "s" * (len(names) > 1)

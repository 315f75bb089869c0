"""Tell a file's data from what accompanies them: flags, errors, coordinates and thumbnails."""

import math
import posixpath
import re

import numpy as np

from napari_stnltv.io.common.series import ImageEntry
from napari_stnltv.io.formats.hdf.attributes import numbers, text, word
from napari_stnltv.io.formats.hdf.axes import axes_of, letters_of, stated_letter
from napari_stnltv.io.formats.hdf.contents import Contents, Variable

# The attributes by which a variable names others that describe it.
_REFERENCES = (
    *("ancillary_variables", "coordinates", "bounds", "climatology"),
    *("cell_measures", "formula_terms"),
)
_ANCILLARY = re.compile(
    r"\S+ +(detection_minimum|number_of_observations|standard_error|status_flag)"
    r"|\w*(status|quality)_flag|\w+_binary_mask"
)
_FLAGS = re.compile(r"(^|[/_ ])(flags?|mask|qa|qc|dqf|quality)$", re.IGNORECASE)
# For files that follow no convention. A thumbnail may also be a group of that name.
_NAMES = re.compile(
    r"(^|/)(lat|lon|latitude|longitude|\w*_(bnds|bounds))$"
    rf"|{_FLAGS.pattern}|(^|[/_ ])(errors|uncertainty)$"
    r"|(^|[/_ ])(thumb(nail)?s?|previews?|quick_?looks?|browse)(?![a-z])",
    re.IGNORECASE,
)


def entries_of(contents: Contents) -> list[ImageEntry]:
    """The arrays that may be images: the one that the file points to, then the largest first.

    A broken link may be the data, so it is listed before them all, with no shape.
    """
    images = [each for each in contents.variables.values() if _rank(each) > 1]
    signals, default = _signals(contents), _default(contents)
    images.sort(key=lambda each: (not _leads_to(default, each.name), -_size(each)))
    describing = {
        name
        for owner in contents.variables.values()
        for key in _REFERENCES
        for name in contents.named(owner, key)
        if name != owner.name
    }
    declared = [each for each in images if each.name in signals]
    main = declared or _main([each for each in images if each.name not in describing] or images)
    # An array may have several names, and is one image.
    chosen = {each.identity: each.name for each in reversed(main)}.values()

    def is_spare(link: str) -> bool:
        if link in signals or _leads_to(link, default):
            return False
        return bool(declared or link in describing or _NAMES.search(link))

    return [ImageEntry(link, link, None, (), is_spare(link)) for link in contents.broken] + [
        ImageEntry(
            each.name,
            each.name,
            letters_of(axes_of(contents, each))[0],
            each.source.shape,
            each.name not in chosen,
        )
        for each in images
    ]


def _rank(variable: Variable) -> int:
    return sum(size > 1 for size in variable.source.shape)


def _size(variable: Variable) -> int:
    return math.prod(variable.source.shape)


def _leads_to(start: str, name: str) -> bool:
    return f"{name}/".startswith(f"{start}/")


def _signals(contents: Contents) -> set[str]:
    """What NeXus calls the data: a group names its signal, and in old files it is numbered 1."""
    signals = set()
    for name, attributes in contents.attributes.items():
        if name in contents.variables:
            signals |= {name} if numbers(attributes, "signal").tolist() == [1] else set()
        elif "signal" in attributes:
            signals.add(posixpath.join(name, text(attributes["signal"])))
    return signals


def _default(contents: Contents) -> str:
    """The group to which NeXus's `default` attributes lead from the root."""
    group = ""
    while inner := text(contents.attributes.get(group, {}).get("default", "")).strip("/"):
        group = posixpath.join(group, inner)
    return group


def _main(images: list[Variable]) -> list[Variable]:
    """Those that are data by their attributes, and then by their names and shapes, if any are."""
    images = [each for each in images if not _is_ancillary(each)] or images
    images = [each for each in images if not _is_named_aside(each, images)] or images
    largest = max((_size(each) for each in images if not _colours(each)), default=0)
    images = [each for each in images if _colours(each) * largest <= _size(each)]
    # Beside a cube, a single plane is a map of it.
    return [each for each in images if _rank(each) > 2] or images


def _is_named_aside(variable: Variable, images: list[Variable]) -> bool:
    """Measurements that outnumber all others are no flags, though their name be air_quality."""
    measured = variable.source.dtype.kind == "f" or "scale_factor" in variable.attributes
    largest = all(_size(each) < _size(variable) for each in images if not _NAMES.search(each.name))
    if measured and largest and _FLAGS.search(variable.name):
        return False
    return bool(_NAMES.search(variable.name))


def _is_ancillary(variable: Variable) -> bool:
    own = variable.attributes
    # A measurement may keep a few of its values as flags.
    measured = {"ancillary_variables", "scale_factor"} & set(own)
    return bool(
        ({"flag_values", "flag_masks", "flag_meanings"} & set(own) and not measured)
        or _ANCILLARY.fullmatch(word(own, "standard_name"))
        or stated_letter(own) in ("X", "Y", "T")
        or word(own, "CLASS") in ("palette", "dimension_scale")
        or word(own, "coverage_content_type") in ("qualityinformation", "coordinate")
    )


def _colours(variable: Variable) -> int:
    """The number of its channels if it looks like a colour picture, and otherwise 0."""
    shape = variable.source.shape
    picture = variable.source.dtype == np.uint8 and len(shape) == 3
    return next((n for n in (shape[-1], shape[0]) if picture and n in (3, 4)), 0)

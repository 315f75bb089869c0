"""Between the user's order of axes and the pipeline's: T, Z, Y, X, C."""

from napari_stnltv.core.arrays import Array, Shape

ORDER = "TZYXC"


def check_axes(axes: str | None, shape: Shape | None = None) -> str:
    """The axes in upper case. Only a 2-D array may go without."""
    if axes is None:
        if shape is not None and len(shape) == 2:
            return "YX"
        raise ValueError(
            f"The axes of an array of shape {shape} are not known. Name them with the letters "
            'T, Z, C, Y and X, as in axes="YXC" for a colour image or axes="ZCYX" for a stack.'
        )
    letters = axes.upper() if isinstance(axes, str) else "?"
    if set(letters) - set(ORDER) or len(set(letters)) < len(letters) or set("YX") - set(letters):
        raise ValueError(
            f"axes={axes!r} is not valid. Use Y and X, and any of T, Z and C, once each."
        )
    if shape is not None and len(letters) != len(shape):
        raise ValueError(
            f"axes={axes!r} names {len(letters)} axes, but the array has shape {shape}. "
            "Give one letter for each axis."
        )
    return letters


def in_order(axes: str) -> str:
    return "".join(letter for letter in ORDER if letter in axes)


def arrange(array: Array, source: str, target: str) -> Array:
    """A view with the axes `target`; axes of length one are added or dropped as needed."""
    array = array[tuple(slice(None) if letter in target else 0 for letter in source)]
    kept = [letter for letter in source if letter in target]
    array = array.transpose([kept.index(letter) for letter in target if letter in kept])
    return array[tuple(slice(None) if letter in kept else None for letter in target)]

"""How much each iteration of a run changed the image, as lines to plot."""

from itertools import groupby

from napari_stnltv.plugin.controls.plot import Line

_MOST_POINTS = 1000


def curves(changes: list[tuple[str, float]]) -> list[Line]:
    """A line for each stage, without names, of which a tiled run has too many.

    Stages of one step that follow each other, as the passes of denoising do, share a line.
    """
    names: list[str | None] = []
    for name, steps in groupby(stage for stage, _ in changes):
        length = len(list(steps))
        names += [name if length > 1 else None] * length
    kept = range(0, len(changes), 1 + len(changes) // _MOST_POINTS)
    runs = (list(run) for _, run in groupby(kept, key=names.__getitem__))
    return [("", [i + 1 for i in run], [changes[i][1] for i in run]) for run in runs]

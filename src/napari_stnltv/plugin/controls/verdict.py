"""The lines that say whether a result can be trusted, for as long as it is the one on show."""

import re

from napari_stnltv.io.derived import WARNINGS
from napari_stnltv.pipeline.request.chosen import Chosen
from napari_stnltv.pipeline.request.findings import describe_corrections, verdict
from napari_stnltv.plugin.controls.form import Notice, explain
from napari_stnltv.plugin.layers.catalog import scene_of
from napari_stnltv.plugin.layers.results import Result
from napari_stnltv.presentation.batch.remarks import is_remark

_PASSED, _UNCHECKED, _DOUBTED = "#3fae5a", "#909090", "#e8a22b"


class Verdict(Notice):
    """`caveat` is the doubt that it shows, which need stand nowhere else."""

    def __init__(self) -> None:
        super().__init__()
        self.caveat: str | None = None

    def tell(self, result: Result | None) -> None:
        used = result.making.settings if result is not None and result.finished else None
        self.caveat = used.chosen.caveat if used and used.chosen else None
        if result is None or used is None or used.chosen is None or not (text := verdict(used)):
            self.setText("")
            return
        chosen = used.chosen
        if doubts := dict.fromkeys(filter(None, [self.caveat, *_recorded_doubts(result)])):
            color, text = _DOUBTED, f"In doubt. {for_the_window(' '.join(doubts))}"
            text += " Places and channels count from the start of the part." * bool(result.spans)
        elif chosen.checked:
            color, text = _PASSED, f"No fault found. {text}"
        else:
            color = _UNCHECKED
        asked = Chosen(
            chosen.noise, references=chosen.references, channel_shifts=chosen.channel_shifts,
            unaligned=chosen.unaligned,
        )  # fmt: skip
        self.setStyleSheet(f"QLabel {{ border-left: 3px solid {color}; padding-left: 3px }}")
        self.setText(" ".join([text, *describe_corrections(asked)]))
        explain(self, f"The verdict on {result.name}.")


def _recorded_doubts(result: Result) -> list[str]:
    """What the command warned of as it made a file, such as optics that were not the image's."""
    scene = scene_of(result.layers[0])
    recorded = scene.extra.get(WARNINGS, ()) if scene is not None else ()
    return [text for text in map(str, recorded) if not is_remark(text)]


def for_the_window(note: str) -> str:
    """Without the function and the command that it names, for which a button stands here."""
    return re.sub(r" \(st\..*?\)", "", note)

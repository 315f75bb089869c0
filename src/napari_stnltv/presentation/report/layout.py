"""A report as HTML and as PDF. No text in it is ever read as markup."""

import base64
import textwrap
from dataclasses import dataclass
from html import escape
from io import BytesIO
from typing import Any

import numpy as np

from napari_stnltv.presentation.report.pictures import Row
from napari_stnltv.presentation.report.scale import Picture

_STYLE = """
@page { size: A4; margin: 14mm }
body { font: 13px/1.4 sans-serif; max-width: 182mm; margin: 1em auto }
h1 { font-size: 20px; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 14px; margin: .8em 0 .2em }
p, ul { margin: .2em 0; overflow-wrap: anywhere }
.row { display: grid; grid-template-columns: repeat(3, 1fr); gap: 6px; margin-top: .6em }
figure { margin: 0 }
figcaption { font-weight: bold }
img { display: block }
.scale { font-size: 10px; white-space: nowrap }
.bar { display: inline-block; border-top: 3px solid; margin-right: 4px; vertical-align: middle }
.caption { font-size: 11px; color: #444 }
"""
# In inches: A4, its margin, and the gap between pictures.
_WIDTH, _HEIGHT, _MARGIN, _GAP = 8.27, 11.69, 0.55, 0.08
_COLUMN = (_WIDTH - 2 * _MARGIN - 2 * _GAP) / 3
# The height in inches that all the pictures may take, which leaves room for the words.
_PICTURES = 6.0
# In inches: the room for a scale bar under its picture, where it hides nothing, and its thickness.
_BAR_ROOM, _BAR = 0.14, 0.03
# A letter's mean width over its height, with a little to spare.
_LETTER = 0.56


@dataclass(frozen=True, eq=False)
class Page:
    title: str
    summary: str
    rows: list[Row]
    findings: list[str]
    methods: str


def as_html(page: Page) -> bytes:
    """One file that needs no other, and no network."""
    parts = [f"<h1>{escape(page.title)}</h1>", f"<p>{escape(page.summary)}</p>"]
    for row, height in zip(page.rows, _heights(page.rows, _PICTURES), strict=True):
        figures = "".join(_figure(picture, height) for picture in row.pictures)
        parts += [
            f'<div class="row">{figures}</div>',
            f'<p class="caption">{escape(row.caption)}</p>',
        ]
    findings = "".join(f"<li>{escape(line)}</li>" for line in page.findings)
    parts += [f"<h2>What was found</h2><ul>{findings}</ul>"] * bool(findings)
    parts += [f"<h2>Methods</h2><p>{escape(page.methods)}</p>"]
    head = f'<meta charset="utf-8"><title>{escape(page.title)}</title><style>{_STYLE}</style>'
    body = "\n".join(parts)
    text = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
    return text.encode("utf-8", "replace")


def as_pdf(page: Page) -> bytes:
    """One sheet of A4, on which the pictures take the room that the words leave."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    blocks: list[Any] = [_Text(page.title, 14, True), _Text(page.summary, 8.5)]
    for row in page.rows:
        blocks += [row, _Text(row.caption, 7)]
    if page.findings:
        blocks += [_Text("What was found", 10, True), _Text("\n".join(page.findings), 8.5)]
    blocks += [_Text("Methods", 10, True), _Text(page.methods, 8.5, lines=30)]
    heading = _Text("Before", 8.5, True)
    words = sum((heading if isinstance(block, Row) else block).height for block in blocks)
    words += sum(map(_bar_room, page.rows))
    heights = iter(_heights(page.rows, max(_HEIGHT - 2 * _MARGIN - words - 0.2, 1)))

    figure, top = Figure((_WIDTH, _HEIGHT)), _HEIGHT - _MARGIN
    for block in blocks:
        if isinstance(block, _Text):
            block.draw(figure, _MARGIN, top)
            top -= block.height
            continue
        most = next(heights)
        for index, picture in enumerate(block.pictures):
            left, (width, height) = _MARGIN + index * (_COLUMN + _GAP), _fitted(picture, most)
            _Text(picture.title, 8.5, True).draw(figure, left, top)
            box = np.array([left, top - heading.height + 0.05 - height, width, height])
            axes = figure.add_axes(tuple(box / np.tile([_WIDTH, _HEIGHT], 2)))
            axes.imshow(picture.rgb, aspect="auto", interpolation="none")
            axes.set_axis_off()
            if picture.bar is not None:
                _draw_bar(figure, left, box[1], width * picture.bar.share, picture.bar.label)
        top -= heading.height + most + _bar_room(block)
    file = BytesIO()
    # TrueType keeps the methods paragraph as text that can be copied.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format="pdf", metadata={"Title": page.title})
    return file.getvalue()


class _Text:
    def __init__(self, text: str, size: float, bold: bool = False, lines: int = 14) -> None:
        letters = int((_WIDTH - 2 * _MARGIN) * 72 / (size * _LETTER * (1.15 if bold else 1)))
        wrapped = (textwrap.wrap(line, letters, max_lines=lines) for line in text.splitlines())
        self._lines = [line for paragraph in wrapped for line in paragraph]
        self._size, self._bold = size, bold
        self.height = (1.3 * len(self._lines) + 0.6) * size / 72

    def draw(self, figure: Any, left: float, top: float) -> None:
        for index, line in enumerate(self._lines, 1):
            baseline = top - 1.3 * (index - 0.25) * self._size / 72
            figure.text(
                left / _WIDTH, baseline / _HEIGHT, line, size=self._size, parse_math=False,
                usetex=False, weight="bold" if self._bold else "normal",
            )  # fmt: skip


def _bar_room(row: Row) -> float:
    return _BAR_ROOM * any(picture.bar for picture in row.pictures)


def _draw_bar(figure: Any, left: float, top: float, length: float, label: str) -> None:
    from matplotlib.patches import Rectangle

    corner, inches = (left, top - (_BAR_ROOM + _BAR) / 2), figure.dpi_scale_trans
    figure.add_artist(Rectangle(corner, length, _BAR, color="black", lw=0, transform=inches))
    _Text(label, 7).draw(figure, left + length + _GAP / 2, top - 0.01)


def _shape(picture: Picture) -> float:
    """Its height over its width."""
    return picture.aspect * picture.rgb.shape[0] / picture.rgb.shape[1]


def _fitted(picture: Picture, most: float) -> tuple[float, float]:
    height = min(most, _COLUMN * _shape(picture))
    return height / _shape(picture), height


def _heights(rows: list[Row], room: float) -> list[float]:
    wanted = [
        min(_COLUMN * max(map(_shape, row.pictures)), _COLUMN * (0.4 if row.small else 1.4))
        for row in rows
    ]
    return [height * min(room / sum(wanted), 1) for height in wanted]


def _figure(picture: Picture, most: float) -> str:
    from PIL import Image

    file = BytesIO()
    Image.fromarray(np.rint(255 * picture.rgb).astype(np.uint8)).save(file, "PNG")
    source = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
    width, height = _fitted(picture, most)
    style = f"width: {100 * width / _COLUMN:.2f}%; aspect-ratio: {width / height:.4f}"
    # Smoothing would hide the noise that an enlarged picture is there to show.
    style += "; image-rendering: pixelated" * (picture.rgb.shape[1] < 96 * width)
    title = escape(picture.title)
    image = f'<img alt="{title}" style="{style}" src="{source}">'
    if picture.bar is not None:
        bar = f'<span class="bar" style="width: {100 * picture.bar.share * width / _COLUMN:.2f}%">'
        image += f'<div class="scale">{bar}</span>{escape(picture.bar.label)}</div>'
    return f"<figure><figcaption>{title}</figcaption>{image}</figure>"

"""``stnltv demo``: napari with a sample ready to restore, or else a picture of the result."""

import argparse
import os
import sys
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

import numpy as np

from napari_stnltv.cli import console
from napari_stnltv.core.arrays import Array
from napari_stnltv.disk.staging import check_file, write_whole
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.samples import SAMPLES

# In the picture's metadata, to tell an earlier demo from a file that must not be replaced.
_SIGNATURE = "stnltv demo"
_MISSING = 0.5
_NOISE = 0.04


def run(args: argparse.Namespace) -> int:
    if args.sample not in SAMPLES:
        raise ValueError(f"There is no sample {args.sample!r}. Choose one of {', '.join(SAMPLES)}.")
    if not args.no_gui and args.output is None:
        obstacle = _obstacle()
        if obstacle is None:
            from napari_stnltv.plugin.demo import show_demo

            show_demo(args.sample)
            return 0
        print(f"{obstacle}, so the demo writes a picture.")
    _write_picture(args.sample, args.output or Path("stnltv-demo.png"), args.overwrite)
    return 0


def _obstacle() -> str | None:
    """Why napari cannot open. Qt would end the process rather than raise."""
    windowed = sys.platform in ("darwin", "win32") or any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))
    )
    if not windowed or os.environ.get("QT_QPA_PLATFORM") == "offscreen":
        return "There is no display"
    if not find_spec("napari") or not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        return 'napari or Qt is missing (pip install "napari-stnltv[gui]")'
    return None


def _write_picture(sample: str, path: Path, overwrite: bool) -> None:
    from napari_stnltv.evaluation.degrade import degrade
    from napari_stnltv.evaluation.metrics import snr
    from napari_stnltv.pipeline.restore import restore

    if path.suffix.lower() != ".png":
        raise ValueError(f"The picture is a PNG. Give {path.name} the extension .png.")
    check_file(path, overwrite=True)
    if path.exists() and not overwrite and _SIGNATURE.encode() not in path.read_bytes():
        raise FileExistsError(f"{path} exists. Choose another --output, or add --overwrite.")
    scene = SAMPLES[sample]()
    clean, axes = np.asarray(scene.data, np.float32), scene.axes or "YX"
    sigma = _NOISE * float(np.ptp(clean))
    seen = degrade(clean, axes, missing=_MISSING, sigma=sigma)
    with console.progress_bar(sample, quiet=False) as listener:
        restored = restore(seen, progress=listener).image
    degraded = np.nan_to_num(seen.data)
    before, after = snr(clean, degraded), snr(clean, restored)
    panels = {
        "Original": clean,
        f"Degraded, {before:.1f} dB": degraded,
        f"Restored, {after:.1f} dB": restored,
    }
    write_whole(path, _draw({title: _colours(image, axes) for title, image in panels.items()}))
    print(f"{sample}, with noise of {sigma:.3g} and {_MISSING:.0%} of the samples dropped")
    print(f"SNR before: {before:.2f} dB (dropped samples as 0)\nSNR after:  {after:.2f} dB")
    print(f"Picture: {path}")


def _colours(image: Array, axes: str) -> Array:
    """The first plane, with three channels from across the image as red, green and blue."""
    plane = arrange(image, axes, "YXC")
    count = plane.shape[-1]
    return plane[..., [count // 6, count // 2, 5 * count // 6]]


def _draw(panels: dict[str, Array]) -> bytes:
    from matplotlib.figure import Figure

    original = next(iter(panels.values()))
    low, high = np.percentile(original, (0.1, 99.9), axis=(0, 1))
    height, width, _ = original.shape
    figure = Figure((15, 5 * height / width + 0.4), layout="constrained")
    for index, (title, image) in enumerate(panels.items(), 1):
        panel = figure.add_subplot(1, len(panels), index, title=title)
        panel.imshow(np.clip((image - low) / (high - low), 0, 1))
        panel.set_axis_off()
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=110, metadata={"Software": _SIGNATURE})
    return picture.getvalue()

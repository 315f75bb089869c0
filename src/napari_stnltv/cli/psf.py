"""``stnltv psf``, and the blur that the options of any command describe."""

import argparse
from dataclasses import replace

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli import files
from napari_stnltv.cli.earlier import earlier_optics
from napari_stnltv.core.arrays import Array
from napari_stnltv.notices import warn
from napari_stnltv.optics.inspection import check_sampling
from napari_stnltv.optics.kernels import gaussian_psf
from napari_stnltv.optics.microscope import MEANINGS, Optics
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.beads import psf_from_beads
from napari_stnltv.pipeline.request.findings import describe_aberration
from napari_stnltv.pipeline.request.psf import steps_in_microns
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.contradictions import given_optics_differ, other_optics
from napari_stnltv.scene import Scene


def run(args: argparse.Namespace) -> int:
    files.check_free(args.output, args.overwrite)
    psf = _computed(args) if args.beads is None else _measured(args)
    report = io.write(args.output, psf, overwrite=args.overwrite)
    beads = f", from {', '.join(map(str, psf.extra['beads']))} beads" if args.beads else ""
    print(f"{args.output}: {report.format}, {psf.axes} {psf.data.shape}{beads}")
    if psf.optics and (faults := describe_aberration(psf.optics)):
        print(f"  The PSF has {faults}.")
    return 0


def _measured(args: argparse.Namespace) -> Scene:
    if args.like or args.optics_from or _flagged(args):
        raise ValueError(
            "--beads measures the PSF. Leave out --like, --optics-from and the optics."
        )
    return psf_from_beads(io.read(args.beads, axes=args.axes), spacing=args.spacing)


def _computed(args: argparse.Namespace) -> Scene:
    like = Scene(None) if args.like is None else io.read(args.like, axes=args.axes, lazy=True)
    earlier = Settings() if args.optics_from is None else earlier_optics(args.optics_from)
    optics = complete(_flagged(args), earlier.psf, like.optics)
    sampled = earlier if args.like is None else like
    steps = steps_in_microns(sampled.axes or "", sampled.spacing, sampled.unit)
    spacing = tuple(steps.values()) if args.spacing is None else tuple(np.ravel(args.spacing))
    if not spacing:
        raise ValueError("A PSF needs the size of the voxels. Give --spacing, in µm.")
    data = optics.psf(spacing).astype(np.float32)
    check_sampling(optics, spacing)
    axes = "ZYX"[-len(spacing) :] + "C" * (data.ndim > len(spacing))
    return Scene(data, axes, tuple(map(float, spacing)), "µm", optics=optics)


def _flagged(args: argparse.Namespace) -> dict[str, object]:
    return {name: value for name in MEANINGS if (value := getattr(args, name)) is not None}


def _overlaid(flagged: dict[str, object], *stated: object) -> Optics:
    """The optics of the flags, with each field that they lack from the first that states it."""
    known = [optics for optics in stated if isinstance(optics, Optics)]
    fields = {k: v for optics in known[::-1] for k, v in optics.to_dict().items()}
    return Optics.from_dict(fields | flagged)


def complete(flagged: dict[str, object], *stated: object) -> Optics:
    """As `_overlaid`, but they must then state all that a PSF needs."""
    optics = _overlaid(flagged, *stated)
    if optics.missing:
        wanted = "; ".join(f"--{name} ({MEANINGS[name]})" for name in optics.missing)
        raise ValueError(f"The file does not state all of the optics. Give {wanted}.")
    return optics


def read_blur(args: argparse.Namespace) -> Scene | Optics | None:
    """What the options say of the blur. Optics may still lack what the image's file states."""
    flagged = _flagged(args)
    if flagged and any(given is not None for given in (args.blur, args.psf, args.beads)):
        raise ValueError("The optics replace --psf, --beads and --blur. Give one of them.")
    if args.blur is not None:
        if np.size(args.blur) > 3:
            raise ValueError("--blur takes one width, or Y,X, or Z,Y,X.")
        kernel = gaussian_psf(args.blur)
        return Scene(kernel, "ZYX"[-kernel.ndim :], extra={"exact": True})
    if args.beads is not None:
        return psf_from_beads(io.read(args.beads))
    if args.psf is not None:
        return io.read(args.psf)
    if args.optics_from is not None:
        return _overlaid(flagged, earlier_optics(args.optics_from).psf)
    return Optics.from_dict(flagged) if flagged or args.optics else None


def blur_for(blur: Scene | Optics, image: Scene, stored: object = None) -> Array | Scene | Optics:
    """What `restore` takes as `psf` for this image. `stored` is that of a settings file."""
    if isinstance(blur, Optics):
        if other := other_optics(image.optics, blur):
            warn(given_optics_differ(other))
        return complete(blur.to_dict(), stored, image.optics)
    own = blur.axes or ""
    kept = "".join(letter for letter in image.axes or "" if letter in own)
    if "exact" in blur.extra and len(kept) == len(own):
        return arrange(blur.data, own, kept)
    return replace(blur, extra={})

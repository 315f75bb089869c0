"""Under a few photons a pixel, where no change of variable makes the noise Gaussian.

A slight blur pools enough of them. It correlates the noise, in a way that is known, and costs
little, as so few photons could not show finer detail.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.methods.denoising.smoothing import (
    best_width,
    blurred,
    blurred_across_gaps,
)
from napari_stnltv.pipeline.noise import spectra
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.stabilize import stabilize
from napari_stnltv.pipeline.request.sampling import as_table, thin_out

# Around a typical photon. Pooling more makes the noise more Gaussian, and the image softer.
_WANTED_PHOTONS = 4.0
_WANTED_IN_A_SPECTRUM = 22.0
_ENOUGH_PHOTONS = 2.2
# Of photons that fell near one another. Fewer cannot tell a structure from chance.
_FEWEST_PAIRS = 30
# At the widest pooling. More guards better against the groups' errors, and softens the image.
_LINEAR_SHARE = 0.6
_CANDIDATE_WIDTHS = np.geomspace(1, 16, 9)
# In pixels. A wider blur would take the place of the filter.
_WIDEST = 3.0
# Noise alone passes this many standard deviations about once in ten million samples.
_SURE = 5.3
# Data so many above the result's surroundings, and above the result, are a peak that was flattened.
_PEAK, _FLATTENED = 4.0, 1.5
_SURROUNDINGS = 15
# More of Richardson and Lucy's steps would also sharpen what the filter got wrong.
_STEPS = 4


@dataclass(frozen=True, eq=False)
class Pooling:
    """A Gaussian blur of each channel by its entry in `widths`.

    The channels that are `barren` have too few photons to show any structure. `best_widths` are
    those of the blurs that would be the best on their own. They err in other ways than the patch
    groups, and are mixed in where one plane is `alone` in telling of itself. `coverage` is the
    share that was measured around a sample.
    """

    channels: Channels
    widths: Array
    barren: Array
    best_widths: Array
    alone: bool
    coverage: Array

    @classmethod
    def learn(cls, samples: list[Array], channels: Channels) -> "Pooling | None":
        """None if every channel has photons enough."""
        if not channels.gain.any():
            return None
        samples = thin_out(samples, 1 << 17)
        gain, offset = np.where(channels.gain > 0, channels.gain, np.inf), channels.offset
        light = [sample - offset.astype(np.float32) for sample in samples]
        count, coverage = _with_company([np.isfinite(part).astype(np.float32) for part in light])
        total, level = _with_company([np.nan_to_num(part) for part in light])
        coverage = np.maximum(coverage, 0.01)
        level /= coverage
        # Read noise makes the sum Gaussian, as more photons would.
        photons = np.maximum(level / gain + np.square(channels.sigma / gain), 1e-3)
        photons /= np.square(channels.inflation)
        pairs = 24 * coverage * level / gain * total / gain
        few = (channels.gain > 0) & (photons < _ENOUGH_PHOTONS)
        widths = few * _width(_WANTED_PHOTONS / (photons * coverage))
        if not few.any():
            return None
        barren = few & (pairs < _FEWEST_PAIRS)
        if len(few) > MANY_BANDS and few.mean() > 0.5:
            # The bands of a sparse spectrum show together what none shows alone, and if they are
            # blurred alike they keep their few spectra.
            seen = float((total / np.maximum(count, 1) * coverage / gain).sum())
            widths[:], barren[:] = _width(_WANTED_IN_A_SPECTRUM / max(seen, 1e-3)), False
        alone = len(few) <= MANY_BANDS and light[0][..., 0, 0, 0].size == 1
        # Correlated noise predicts itself, and would make the narrowest blur seem the best.
        alone &= bool(channels.inflation.max() < 1.3)
        best = np.full(len(few), _CANDIDATE_WIDTHS[-1])
        for c in np.flatnonzero(few & ~barren & alone):
            best[c] = best_width([part[..., c] for part in light], _CANDIDATE_WIDTHS)
        return cls(channels, widths, barren, best, alone, coverage)

    @property
    def pooled(self) -> Channels:
        """The channels with the noise that `blur` leaves."""
        channels = self.channels
        if channels.spectrum is None:
            before = spectra.from_correlation(channels.correlation)
        else:
            before = channels.channel_spectra
        after = before * np.array([spectra.gaussian_transfer(width) for width in self.widths])
        counts = 1 + self.coverage * (1 / after.mean(axis=(1, 2)) - 1)
        return replace(channels.averaged(counts), spectrum=spectra.normalized(after), mixing=None)

    def blur(self, data: Array) -> Array:
        """It closes the gaps that it reaches across."""
        smooth = data.copy()
        for c in np.flatnonzero(self.widths):
            smooth[..., c] = blurred_across_gaps(data[..., c], self.widths[c], self.coverage[c])
        return smooth

    def finish(self, image: Array, data: Array) -> Array:
        """`image`, with the peaks that the blur flattened sharpened, and the brightest as seen."""
        boxes = self.channels.averaged(9)

        def level(array: Array, side: int) -> Array:
            return stabilize(ndimage.uniform_filter(array, side, axes=(-3, -2)), boxes)

        for c in np.flatnonzero((self.widths > 0) & (self.barren | self.alone)):
            # Whatever a barren channel showed would be borrowed from the others.
            share = 1.0 if self.barren[c] else _LINEAR_SHARE * self.widths[c] / _WIDEST
            plain = blurred_across_gaps(data[..., c], self.best_widths[c], self.coverage[c])
            image[..., c] += share * np.nan_to_num(plain - image[..., c])
        data = np.where(np.isnan(data), image, data)
        seen = level(data, 3)
        lost = seen - level(image, 3)
        peaks = (seen - level(image, _SURROUNDINGS) > _PEAK) & (lost > _FLATTENED)
        peaks &= (self.widths > 0) & (self.channels.gain > 0) & ~self.barren
        for c in np.flatnonzero(peaks.reshape(-1, len(self.widths)).any(axis=0)):
            near = ndimage.maximum_filter(peaks[..., c], 7, axes=(-2, -1)).astype(np.float32)
            image[..., c] += blurred(near, 1) * self._sharpening(image[..., c], int(c))
        if not (sure := lost > _SURE).any():
            return image
        near = ndimage.maximum_filter(sure, 5, axes=(-3, -2)) & (self.widths > 0)
        return np.where(near, data, image)

    def _sharpening(self, plane: Array, c: int) -> Array:
        black, photon = float(self.channels.offset[c]), float(self.channels.gain[c])
        sharp = light = np.maximum(plane - black, 1e-6 * photon)
        for _ in range(_STEPS):
            sharp = sharp * blurred(light / blurred(sharp, self.widths[c]), self.widths[c])
        return sharp - light


def _with_company(parts: list[Array]) -> tuple[Array, Array]:
    """Each channel's sum, and the mean of the 48 samples around a typical unit of that sum."""
    own = as_table(parts)
    around = as_table([ndimage.uniform_filter(part, 7, axes=(-3, -2)) for part in parts])
    total = own.sum(axis=0, dtype=float)
    products = np.einsum("nc,nc->c", own, (49 * around - own) / 48, dtype=float)
    return total, products / np.maximum(total, 1e-9)


def _width(pixels: float | Array) -> Array:
    """Of the blur that pools so many."""
    return np.clip(np.sqrt(pixels / (4 * np.pi)), 0.45, _WIDEST)

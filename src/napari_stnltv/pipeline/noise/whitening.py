"""A change of variables after which the channels' noise is independent, of peak power one."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.fill import fill_missing
from napari_stnltv.core.operators.mixing import per_pixel
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.spectra import SIDE, from_correlation, peak
from napari_stnltv.pipeline.noise.stabilize import destabilize, stabilize
from napari_stnltv.pipeline.request.strips import as_row, by_strips

# No mixture of the channels is taken to have less noise than this share of a channel's variance.
_LEAST_VARIANCE = 2.5e-3


@dataclass(frozen=True, eq=False)
class Whitening:
    """Stabilising, and then `matrix` across the channels if they share their noise.

    `from_sources` leads from sources of noise of variance one to the result. `whiteness` is the
    noise's mean power there: one for white noise, and less for any other.
    """

    channels: Channels
    matrix: Array | None
    from_sources: Array
    whiteness: float

    @classmethod
    def of(cls, channels: Channels) -> "Whitening":
        spectrum, mixing, matrix = channels.spectrum, channels.mixing, None
        sources = np.eye(len(channels.sigma)) if mixing is None else mixing
        peaks = np.ones(1)
        if spectrum is not None:
            sources, peaks = sources / channels.inflation, peak(spectrum) * channels.depth_power
        if mixing is not None:
            values, vectors = np.linalg.eigh(sources.T @ (sources * peaks[:, None]))
            matrix = vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE)) @ vectors.T
            sources = sources @ matrix
        whiteness = np.average(
            np.broadcast_to(1 / peaks, len(sources)), weights=np.square(sources).sum(axis=1) * peaks
        )
        return cls(channels, matrix, sources, 1.0 if spectrum is None else float(whiteness))

    def apply(self, data: Array, less: Array | None = None) -> Array:
        """From standardised data, `less` a mean. A pixel has all of its mixed channels or none."""
        mean = 0 if less is None else as_row(less, data)
        if (matrix := self.matrix) is None:
            return by_strips(lambda part: stabilize(part, self.channels) - mean, data)
        image = by_strips(partial(stabilize, channels=self.channels), data)
        if gappy := (missing := np.isnan(image)).any():
            image = fill_missing(image)  # From afar, so not in strips.
        mixed = by_strips(lambda part: per_pixel(part, matrix) - mean, image)
        if gappy:
            mixed[missing.all(axis=-1)] = np.nan
        return mixed

    def undo(self, image: Array) -> Array:
        if self.matrix is not None:
            image = per_pixel(image, self._inverse)
        return destabilize(image, self.channels)

    @cached_property
    def _inverse(self) -> Array:
        assert self.matrix is not None
        return np.linalg.inv(self.matrix)

    def power(self, basis: Array) -> Array:
        """The spectrum of the noise along each row of `basis`, in the result's units."""
        spectrum = self.channels.spectrum
        if spectrum is None:
            spectrum = from_correlation(self.channels.correlation.mean(axis=0)[None])
            spectrum = spectrum / np.square(self.channels.inflation).mean()
        spectrum = np.broadcast_to(spectrum, (len(self.from_sources), SIDE, SIDE))
        return np.tensordot(np.square(basis @ self.from_sources.T), spectrum, 1)

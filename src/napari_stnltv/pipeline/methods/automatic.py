"""What the automatic routes share: into standard units, and back."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.core.operators import Blur, Operator
from napari_stnltv.core.operators.base import first_guess
from napari_stnltv.core.solve import make_domain
from napari_stnltv.pipeline.methods.route import Footprint, Route, Study
from napari_stnltv.pipeline.methods.unmixing.abundances import fit_abundances
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.padding import find_padding
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.sampling import column_extreme, measured_channels
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import as_row, by_strips


@dataclass(frozen=True, eq=False)
class AutomaticRoute(Route):
    """The image is center + scale · what `_solve` gives, in the channels that are `restored`.

    It is unmixed afterwards, so `operator` leaves out any mixing.
    """

    settings: Settings
    channels: Channels
    operator: Operator | None
    restored: Array
    center: Array
    scale: Array

    @classmethod
    def admits(cls, job: Job) -> bool:
        return job.settings.method == "auto"

    @classmethod
    def _of(cls, study: Study, *learned: Any) -> Self:
        """For an image with the data's channels and units."""
        channels = study.channels
        units = channels.active, channels.center, channels.scale
        return cls(study.settings, channels, study.operator, *units, *learned)

    @abstractmethod
    def _solve(self, data: Array, strength: float) -> Steps[Array]:
        """From data in the image's own units, to the standardised image."""

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        if self.settings.psf is None or not isinstance(self.operator, Blur):
            return (yield from self._restore(data, strength))
        padding = find_padding(data, self.channels)
        if padding is not None:
            data = np.where(padding, np.nan, data)

        def seen(image: Array) -> Array:
            if padding is not None:
                # Unmixed channels are not those of the data.
                image[padding if self.settings.spectra is None else padding.all(axis=-1)] = 0
            return image

        return seen((yield from within(self._restore(data, strength), 0, 1, seen)))

    def _restore(self, data: Array, strength: float) -> Steps[Array]:
        plain = None if self.restored.all() else first_guess(self.operator, data)
        if plain is not None and not self.restored.any():
            return self._finish(plain, data)

        def in_units(standard: Array) -> Array:
            scale, center = (as_row(v, standard, data.dtype) for v in (self.scale, self.center))
            image = by_strips(lambda part: part * scale + center, standard)
            if plain is not None:
                image, varying = plain.copy(), image
                image[..., self.restored] = varying
            return self._finish(image, data)

        return in_units((yield from within(self._solve(data, strength), 0, 1, in_units)))

    def _finish(self, image: Array, data: Array) -> Array:
        """Limits on the values, and unmixing."""
        settings, channels = self.settings, self.channels
        if settings.spectra is None:
            if image.shape[-1] == len(channels.active) and channels.nonnegative.any():
                counts = (channels.widen(channels.nonnegative) > 0) & self._keeps_sign(data)
                floor = as_row(np.where(counts, 0, -np.inf), image)
                image = by_strips(lambda part: np.maximum(part, floor), image)
            make_domain(settings.value_range).project(image)
            return image
        value_range = settings.value_range or (0, None)
        domain = make_domain(value_range, settings.sum_to_one, len(settings.spectra))
        sigma = channels.widen(channels.typical_sigma * channels.scale, np.nan)
        if np.isnan(sigma).all():
            sigma = np.where(measured_channels(data), 1.0, np.nan)
        # A band that is nearly free of noise is not therefore free of errors in the spectra.
        sigma = np.maximum(sigma, 0.3 * np.nanmedian(sigma))
        return fit_abundances(image, settings.spectra, sigma, domain)

    def _keeps_sign(self, data: Array) -> Array:
        """For each channel, whether this block too is nowhere negative, in the image's units."""
        return column_extreme(np.fmin, data) >= 0


class Unchanged(AutomaticRoute):
    """For an image in which no channel varies. Its gaps are filled."""

    name = "unchanged"
    weight = None
    components = 0

    @classmethod
    def suits(cls, study: Study) -> bool:
        return not study.channels.active.any()

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        return Footprint.usual(job, job.dtype.itemsize * (8 + 12 * job.channels))

    @classmethod
    def learn(cls, study: Study) -> Steps[Self]:
        yield from ()
        return cls._of(study)

    def _solve(self, data: Array, strength: float) -> Steps[Array]:
        yield from ()
        return self.channels.standardize(data)

"""The route that takes whatever the others leave."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.operators import Blur, Operator, SuperResolution
from napari_stnltv.core.operators.base import first_guess
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.pipeline.methods.automatic import AutomaticRoute
from napari_stnltv.pipeline.methods.deconvolution.grids import channel_psfs, margins_of
from napari_stnltv.pipeline.methods.inverse.calibration import calibrate_inverter
from napari_stnltv.pipeline.methods.inverse.inverter import Inverter
from napari_stnltv.pipeline.methods.rescaled import Rescaled, acts_on_each_channel
from napari_stnltv.pipeline.methods.route import Footprint, Study
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.factors import fit_factors
from napari_stnltv.pipeline.request.job import Job
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.sampling import as_table, thin_out

# The inverter is tried without its dearest stage, so its risk may be higher by this share of the
# noise.
_HANDICAP = 0.004
# Along Z, Y and X. Wider is more exact at the edge under a wide PSF, and takes more memory.
_WIDEST_RIM = (2, 10, 10)


@dataclass(frozen=True, eq=False)
class Inversion(AutomaticRoute):
    """If the operator is `general`, the image has units of its own, taken from a first guess."""

    name = "inversion"

    inverter: Inverter
    trial_risk: float
    general: bool = False

    @property
    def weight(self) -> float:
        return self.inverter.weight

    @property
    def components(self) -> int:
        return self.inverter.components

    @classmethod
    def footprint(cls, job: Job) -> Footprint:
        """The peak is reached in ST-NLTV."""
        return Footprint.usual(job, 4 * (36 * min(job.channels, 16) + 16 * job.channels + 120))

    @classmethod
    def learn(cls, study: Study) -> Steps[Self]:
        operator, channels, spacing = study.operator, study.channels, study.job.spacing
        general = not acts_on_each_channel(operator, len(spacing) + 1)
        # An operator of the user's own may be tied to the image's size.
        croppable = not general or isinstance(operator, Blur | SuperResolution)

        def crop(parts: list[Array], pixels: int) -> list[Array]:
            frames = parts[0].ndim > len(spacing) + 1
            pixels //= study.settings.upscale**2
            return thin_out(parts, pixels, frames) if croppable else parts

        if operator is None or not general:
            factors, floor = study.factors, _floor(study)
            if factors is None and len(channels.sigma) > MANY_BANDS:
                factors = fit_factors(study.standard)
            steps = calibrate_inverter(
                study.standard, channels, operator, spacing, factors, floor, crop
            )
            return cls._of(study, *(yield from steps))

        guess = as_table([first_guess(operator, study.imaged[0])])
        center, scale = guess.mean(axis=0, dtype=float), guess.std(axis=0, dtype=float)
        scale = np.where(scale > 0, scale, scale.max() or 1)
        to_standard = np.eye(len(channels.active))[:, channels.active] / channels.scale
        rescaled = Rescaled(operator, np.diag(scale), to_standard)
        standard = [_about_center(sample, operator, center, channels) for sample in study.imaged]
        floor = np.full(len(scale), -np.inf)
        found = yield from calibrate_inverter(
            standard, channels, rescaled, spacing, None, floor, crop
        )
        return cls(study.settings, channels, operator, scale > 0, center, scale, *found, True)

    def risk(self, study: Study) -> Steps[float]:
        yield from ()
        return self.trial_risk - _HANDICAP

    def _restore(self, data: Array, strength: float) -> Steps[Array]:
        margins = self._margins(data.ndim - 1)
        if not any(margins):
            return (yield from super()._restore(data, strength))
        inside = tuple(slice(m, m + n) for m, n in zip(margins, data.shape, strict=False))
        data = np.pad(data, [*((m, m) for m in margins), (0, 0)], constant_values=np.nan)

        def seen(image: Array) -> Array:
            return np.ascontiguousarray(image[inside])

        return seen((yield from within(super()._restore(data, strength), 0, 1, seen)))

    def _margins(self, axes: int) -> Shape:
        """The unmeasured rim that lets the specimen go on beyond the image."""
        settings, blur = self.settings, self.operator
        if settings.psf is None or not isinstance(blur, Blur) or settings.border == "mirror":
            return ()
        reach = margins_of(channel_psfs(np.abs(blur.psf), axes, self.channels.active))
        return (0, *map(min, reach, _WIDEST_RIM))[-axes:]

    def _solve(self, data: Array, strength: float) -> Steps[Array]:
        if self.general and self.operator is not None:
            standard = _about_center(data, self.operator, self.center, self.channels)
        else:
            standard = self.channels.standardize(data)
        return self.inverter.restore(standard, strength)

    def _keeps_sign(self, data: Array) -> Array:
        own_units = not self.general or self.settings.psf is not None
        return own_units & super()._keeps_sign(data)


def _about_center(data: Array, operator: Operator, center: Array, channels: Channels) -> Array:
    """Standardised, with what the operator makes of the image's centre in place of the data's."""
    flat = np.broadcast_to(center, operator._input_shape(data.shape))
    level = operator._forward(np.ascontiguousarray(flat, data.dtype))
    return channels.standardize(data - level + channels.widen(channels.center).astype(data.dtype))


def _floor(study: Study) -> Array:
    """The lowest measured value where it is a background, below which nothing can lie.

    Elsewhere a sharper image may rightly be darker than any of its blurred samples.
    """
    channels = study.channels
    if study.operator is None:
        return channels.lowest
    table = np.sort(as_table(study.standard, 1 << 13), axis=0)
    dark = table[(~np.isnan(table)).sum(axis=0) // 20, np.arange(table.shape[1])]
    background = dark - channels.lowest < 5 * np.sqrt(channels.variance(dark))
    zero = np.where(channels.nonnegative, -channels.center / channels.scale, -np.inf)
    return np.where(background, channels.lowest, zero)

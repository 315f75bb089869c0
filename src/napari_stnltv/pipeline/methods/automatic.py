"""The automatic method: into standard units, along the route that suits the data, and back."""

from dataclasses import dataclass, replace

import numpy as np

from napari_stnltv.core.arrays import Array, Shape
from napari_stnltv.core.operators import Blur, Operator, SuperResolution
from napari_stnltv.core.operators.base import first_guess
from napari_stnltv.core.options import MANY_BANDS
from napari_stnltv.core.solve import make_domain
from napari_stnltv.pipeline.methods.deconvolution.background import is_sparse
from napari_stnltv.pipeline.methods.deconvolution.deconvolver import Deconvolver
from napari_stnltv.pipeline.methods.deconvolution.grids import (
    channel_psfs,
    is_hazy,
    is_sharp,
    margins_of,
    spreads_light,
)
from napari_stnltv.pipeline.methods.deconvolution.padding import find_padding, without_padding
from napari_stnltv.pipeline.methods.denoising.denoiser import Denoiser
from napari_stnltv.pipeline.methods.denoising.series import SeriesDenoiser, learn_denoiser
from napari_stnltv.pipeline.methods.inverse.calibration import calibrate_inverter
from napari_stnltv.pipeline.methods.inverse.inverter import Inverter
from napari_stnltv.pipeline.methods.rescaled import Rescaled, acts_on_each_channel
from napari_stnltv.pipeline.methods.unmixing.abundances import fit_abundances
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.factors import Factors, fit_factors
from napari_stnltv.pipeline.request.progress import Steps, within
from napari_stnltv.pipeline.request.sampling import (
    as_table,
    column_extreme,
    local_coverage,
    measured_channels,
    thin_out,
)
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.pipeline.request.strips import by_strips

_NEARLY_COMPLETE = 0.85
# A plane of blurred photons suits the deconvolver, unless the scene is one of hard edges. The
# inverter is tried without its dearest stage, so its risk may be higher by this share of the noise.
_HANDICAP = 0.004
# Along Z, Y and X. Wider is more exact at the edge under a wide PSF, and takes more memory.
_WIDEST_RIM = (2, 10, 10)


@dataclass(frozen=True, eq=False)
class AutomaticModel:
    """The image is center + scale · what the route gives, in the channels that are `restored`.

    Mostly the image has the data's channels and units. If the operator is `general`, it has
    units of its own, taken from a first guess.
    """

    settings: Settings
    channels: Channels
    operator: Operator | None
    restored: Array
    center: Array
    scale: Array
    general: bool = False
    route: Denoiser | SeriesDenoiser | Deconvolver | Inverter | None = None

    @property
    def weight(self) -> float | None:
        return None if self.route is None else self.route.weight

    @property
    def components(self) -> int:
        return 0 if self.route is None else self.route.components

    @classmethod
    def learn(
        cls,
        samples: list[Array],
        settings: Settings,
        channels: Channels,
        operator: Operator | None,
        spacing: tuple[float, ...],
        factors: Factors | None,
    ) -> Steps["AutomaticModel"]:
        """From samples in the image's own units; `operator` leaves out any mixing."""
        model = cls(settings, channels, operator, channels.active, channels.center, channels.scale)
        if not channels.active.any():
            return model
        deconvolver = None
        if isinstance(operator, Blur) and settings.psf is not None:
            samples = without_padding(samples, channels)
            standard = [channels.standardize(sample) for sample in samples]
            fit = _fit_for_deconvolver(standard, operator, channels)
            if fit is not None:
                steps = Deconvolver.learn(standard, channels, operator, spacing, settings)
                deconvolver = yield from within(steps, 0, 1 if fit == "sure" else 0.3)
                # Points are the deconvolver's, and a risk in the blurred image hardly shows it.
                if fit == "sure" or deconvolver.effort > 1:
                    return replace(model, route=deconvolver)
        if operator is not None and not acts_on_each_channel(operator, len(spacing) + 1):
            guess = as_table([first_guess(operator, samples[0])])
            center, scale = guess.mean(axis=0, dtype=float), guess.std(axis=0, dtype=float)
            scale = np.where(scale > 0, scale, scale.max() or 1)
            model = cls(settings, channels, operator, scale > 0, center, scale, general=True)
            to_standard = np.eye(len(channels.active))[:, channels.active] / channels.scale
            operator, factors = Rescaled(operator, np.diag(scale), to_standard), None
        standard = [model._standardize(sample) for sample in samples]
        complete = local_coverage(standard) > _NEARLY_COMPLETE
        if operator is None and complete:
            return replace(model, route=learn_denoiser(standard, channels, spacing, settings))
        if factors is None and not model.general and len(channels.sigma) > MANY_BANDS:
            factors = fit_factors(standard)
        floor = np.full(len(model.scale), -np.inf) if model.general else model._floor(standard)
        # An operator of the user's own may be tied to the image's size.
        croppable = not model.general or isinstance(model.operator, Blur | SuperResolution)

        def crop(parts: list[Array], pixels: int) -> list[Array]:
            frames = parts[0].ndim > len(spacing) + 1
            return thin_out(parts, pixels // settings.upscale**2, frames) if croppable else parts

        search = calibrate_inverter(standard, channels, operator, spacing, factors, floor, crop)
        if deconvolver is None:
            return replace(model, route=(yield from search)[0])
        inverter, edge_risk = yield from within(search, 0.3, 0.8)
        risk = yield from within(deconvolver.risk(standard), 0.8, 1)
        return replace(model, route=inverter if edge_risk < risk + _HANDICAP else deconvolver)

    def restore(self, data: Array, strength: float) -> Steps[Array]:
        """From data to the image, both in the image's own units."""
        if self.settings.psf is None or not isinstance(self.operator, Blur):
            return (yield from self._restore(data, strength))
        padding, margins = find_padding(data, self.channels), self._margins(data.ndim - 1)
        inside = tuple(slice(m, m + n) for m, n in zip(margins, data.shape, strict=False))
        if padding is not None:
            data = np.where(padding, np.nan, data)
        if any(margins):
            data = np.pad(data, [*((m, m) for m in margins), (0, 0)], constant_values=np.nan)

        def seen(image: Array) -> Array:
            image = np.ascontiguousarray(image[inside])
            if padding is not None:
                # Unmixed channels are not those of the data.
                image[padding if self.settings.spectra is None else padding.all(axis=-1)] = 0
            return image

        return seen((yield from within(self._restore(data, strength), 0, 1, seen)))

    def _margins(self, axes: int) -> Shape:
        """The unmeasured rim that lets the specimen go on beyond the image for an `Inverter`."""
        if not isinstance(self.route, Inverter) or self.settings.border == "mirror":
            return (0,) * axes
        assert isinstance(self.operator, Blur)
        reach = margins_of(channel_psfs(np.abs(self.operator.psf), axes, self.channels.active))
        return (0, *map(min, reach, _WIDEST_RIM))[-axes:]

    def _restore(self, data: Array, strength: float) -> Steps[Array]:
        plain = None
        if self.route is None or not self.restored.all():
            plain = first_guess(self.operator, data)
            if self.route is None:
                return self._finish(plain, data)

        def in_units(standard: Array) -> Array:
            scale, center = self.scale.astype(data.dtype), self.center.astype(data.dtype)
            image = by_strips(lambda part: part * scale + center, standard)
            if plain is not None:
                image, varying = plain.copy(), image
                image[..., self.restored] = varying
            return self._finish(image, data)

        steps = self.route.restore(self._standardize(data), strength)
        return in_units((yield from within(steps, 0, 1, in_units)))

    def _standardize(self, data: Array) -> Array:
        if self.general and self.operator is not None:
            # What the operator makes of the image's centre takes the place of the data's.
            flat = np.broadcast_to(self.center, self.operator._input_shape(data.shape))
            level = self.operator._forward(np.ascontiguousarray(flat, data.dtype))
            data = data - level + self.channels.widen(self.channels.center).astype(data.dtype)
        return self.channels.standardize(data)

    def _floor(self, samples: list[Array]) -> Array:
        """The lowest measured value where it is a background, below which nothing can lie.

        Elsewhere a sharper image may rightly be darker than any of its blurred samples.
        """
        channels = self.channels
        if self.operator is None:
            return channels.lowest
        table = np.sort(as_table(samples, 1 << 13), axis=0)
        dark = table[(~np.isnan(table)).sum(axis=0) // 20, np.arange(table.shape[1])]
        background = dark - channels.lowest < 5 * np.sqrt(channels.variance(dark))
        zero = np.where(channels.nonnegative, -channels.center / channels.scale, -np.inf)
        return np.where(background, channels.lowest, zero)

    def _finish(self, image: Array, data: Array) -> Array:
        """Limits on the values, and unmixing."""
        settings, channels = self.settings, self.channels
        if settings.spectra is None:
            if image.shape[-1] == len(channels.active) and channels.nonnegative.any():
                counts = (channels.widen(channels.nonnegative) > 0) & self._keeps_sign(data)
                floor = np.where(counts, 0, -np.inf).astype(image.dtype)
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
        own_units = not self.general or self.settings.psf is not None
        return own_units & (column_extreme(np.fmin, data) >= 0)


def _fit_for_deconvolver(samples: list[Array], blur: Blur, channels: Channels) -> str | None:
    """Either "sure"; or "likely", if the inverter may yet do better; or None."""
    if not spreads_light(blur.psf, len(channels.active)):
        return None
    axes = samples[0].ndim - 1
    psfs = channel_psfs(blur.psf, axes, channels.active)
    sharp, complete = list(map(is_sharp, psfs)), local_coverage(samples) > _NEARLY_COMPLETE
    if all(sharp) or not (complete or is_hazy(psfs)):
        return None
    if len(psfs[0]) > 1 or any(sharp) or is_sparse(samples):
        return "sure"
    if not channels.gain.any():
        return None
    # With a PSF for each channel the inverter works in other units, and its risk is another.
    return "likely" if acts_on_each_channel(blur, axes + 1) else "sure"

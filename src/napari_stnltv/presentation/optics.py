"""Which optics a result is to be shown with."""

from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.settings import Settings


def fitted_optics(settings: Settings) -> Optics | None:
    """The optics that a run used, if it fitted their aberration and was not given it."""
    stated, used = settings.psf, settings.chosen and settings.chosen.optics
    if isinstance(stated, Optics) and used and used.aberration and not stated.aberration:
        return used
    return None

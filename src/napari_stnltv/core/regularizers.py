"""The regularisers g(x) = Σ τ ‖(Φx) at each pixel‖ₚ."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_stnltv.core.arrays import (
    Array,
    Shape,
    check_choice,
    check_count,
    check_number,
    real_array,
    with_channels,
)
from napari_stnltv.core.graph import Graph, local_graph, nonlocal_graph
from napari_stnltv.core.kernels.field import Links, measure
from napari_stnltv.core.options import (
    MANY_BANDS,
    MATCHES,
    NEIGHBORHOODS,
    PATCH_KINDS,
    check_odd,
    check_p,
)


class Regularizer:
    """A norm of each pixel's differences to its neighbours, summed over the pixels."""

    def __init__(
        self, p: float, coupled: bool, tau: ArrayLike | None, graph: Graph | None = None
    ) -> None:
        check_p(p)
        self.p, self.coupled = p, bool(coupled)
        self._tau = None if tau is None else real_array(tau, "tau", np.float64).copy()
        if self._tau is not None and (self._tau <= 0).any():
            raise ValueError("tau has a weight that is zero or negative. Make every one positive.")
        self._fixed_graph = graph

    def __call__(self, image: ArrayLike) -> float:
        """The value g(image), for an image with its channels last."""
        array = with_channels(real_array(image, "The image", np.float64))
        links = self._links(self._graph(array.shape[:-1]), np.float64)
        return measure(links, array, self.p, self.coupled)

    def _graph(self, shape: Shape) -> Graph:
        graph = self._fixed_graph
        assert graph is not None
        if graph.shape != shape:
            raise ValueError(
                f"The image has spatial shape {shape}, but the regulariser's guide has "
                f"{graph.shape}. Build the regulariser from a guide of the image's size."
            )
        return graph

    def _links(self, graph: Graph, dtype: DTypeLike) -> Links:
        tau: Array | None = self._tau
        if tau is not None and tau.shape not in ((), graph.shape):
            raise ValueError(
                f"tau has shape {tau.shape}, but the image has spatial shape {graph.shape}. "
                "Give one weight for each pixel."
            )
        return graph.links(dtype, None if tau is None else np.broadcast_to(tau, graph.shape))


class TV(Regularizer):
    """Total variation of the structure tensor, or of each channel alone.

    Call it on an image, channels last, for its value.

    Parameters
    ----------
    p
        The Schatten norm: 1 (nuclear), 2 (Frobenius) or ``math.inf`` (spectral). A lower p pushes
        harder for edges that the channels share.
    coupled
        If false, take the vector p-norm of each channel's differences instead.
    tau
        A positive weight for each pixel; a larger one smooths more there.
    spacing
        The distance between samples along each spatial axis. Only the ratios matter.

    Notes
    -----
    g(x) = Σₙ τₙ ‖Xₙ‖ₚ, where Xₙ has a row of forward differences for each spatial axis and a
    column for each channel (Chierchia et al. 2014, §2.3.1). ``TV(p=2)`` is their rival H-TV.
    """

    def __init__(
        self,
        p: float = 1,
        coupled: bool = True,
        *,
        tau: ArrayLike | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(p, coupled, tau)
        self._spacing = spacing

    def _graph(self, shape: Shape) -> Graph:
        graph = self._fixed_graph
        if graph is None or graph.shape != shape:
            graph = self._fixed_graph = local_graph(shape, self._spacing)
        return graph


class NLTV(Regularizer):
    """Non-local total variation of the structure tensor, or of each channel alone.

    Call it on an image of the guide's size, channels last, for its value.

    Parameters
    ----------
    guide
        An estimate of the image, channels last, in which similar patches are looked for.
    p, coupled, tau, spacing
        As for `TV`.
    window
        The width of the search window; odd.
    patch
        The width of a patch; odd.
    delta
        The patch difference, in the guide's units, at which a link fades. A larger one makes the
        weights more alike. The default suits the range [0, 255].
    neighbors
        The most links that a pixel has; None links the full window.
    patches
        "foveated" (more blurred away from the centre), "gaussian" (weighted) or "uniform".
    neighborhood
        Besides its adjacent pixels, a pixel gets the most similar ones ("nearest"), or half of
        those and half from among the pixels that chose it ("gilboa-osher").
    match
        Compare patches of the channels' "mean", or of "all" channels. The default is "all" for
        more than 12 channels, whose mean hides too much.

    Notes
    -----
    g(x) = Σₙ τₙ ‖Xₙ‖ₚ, where Xₙ has the row ωₙₘ (xₙ − xₘ) for each neighbour m. The weights are
    proportional to exp(−d / δ²) and sum to one, and d is 1.889 times the patches' mean squared
    difference (Chierchia et al. 2014, §2.3.2). ``NLTV(guide, p=2, neighbors=None)`` is their
    rival M-NLTV.
    """

    def __init__(
        self,
        guide: ArrayLike,
        p: float = 1,
        window: int = 11,
        patch: int = 5,
        delta: float = 35,
        neighbors: int | None = 14,
        *,
        coupled: bool = True,
        tau: ArrayLike | None = None,
        spacing: Sequence[float] | None = None,
        patches: str = "foveated",
        neighborhood: str = "gilboa-osher",
        match: str | None = None,
    ) -> None:
        super().__init__(p, coupled, tau)
        check_choice(patches, PATCH_KINDS, "patches")
        check_choice(neighborhood, NEIGHBORHOODS, "neighborhood")
        check_choice(match, (None, *MATCHES), "match")
        image = with_channels(real_array(guide, "The guide"), "The guide")
        match = match or ("all" if image.shape[-1] > MANY_BANDS else "mean")
        self._fixed_graph = nonlocal_graph(
            image.mean(axis=-1, keepdims=True) if match == "mean" else image,
            window=check_odd(window, "window", 3),
            patch=check_odd(patch, "patch", 1),
            delta=check_number(delta, "delta", positive=True),
            neighbors=None if neighbors is None else check_count(neighbors, "neighbors"),
            patches=patches,
            neighborhood=neighborhood,
            spacing=spacing,
        )

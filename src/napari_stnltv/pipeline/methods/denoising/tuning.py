"""The settings of the filters for each kind of noise."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # A steeper threshold biases strong directions less, and forgives less error in the noise.
    steepness: int
    # More scales remove slower noise, each at a quarter of the last one's cost.
    scales: int
    # More of the coarser result leaves less slow noise, and more ringing.
    coarse_share: float
    # On the noise. A soft threshold lets more through, and so needs a higher one.
    strength: float = 1.0
    # The blocks of the filter on cosines, or zero for none. Wider ones suit softer images.
    side: int = 0
    # More of its Wiener filter keeps more of a faint, soft texture, and less of a sharp edge.
    wiener_share: float = 0.0


WHITE = Tuning(steepness=3, scales=2, coarse_share=0.5)
PHOTONS = Tuning(steepness=1, scales=3, coarse_share=0.6, strength=1.1, side=16, wiener_share=0.4)
CORRELATED = Tuning(steepness=1, scales=5, coarse_share=0.7, side=8, wiener_share=0.5)
# The noise of a colour camera is stronger in the mid-tones than in the quietest blocks.
CORRELATED_COLORS = CORRELATED._replace(strength=1.2)
# Pooled noise is at its peak power only at the very lowest frequencies.
POOLED = Tuning(steepness=1, scales=5, coarse_share=0.7, strength=0.85)
# On the strength. Noise with a curve or with heavy tails is far from Gaussian, and less well known.
FOR_CURVES = 1.12

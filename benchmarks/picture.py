"""The README's before and after, from generated data: ``python -m benchmarks.picture``."""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_stnltv as st
from napari_stnltv.samples import phantom

TARGET = Path(__file__).parents[1] / "docs" / "images" / "before-after.jpg"
BLUE_GREEN_MAGENTA = np.array([[0.1, 0.35, 1], [0, 1, 0], [1, 0, 1]])


def main() -> None:
    clean = np.moveaxis(phantom().data, 0, -1)
    seen = st.degrade(clean, "YXC", photons=12, sigma=14, correlation=0.3, row_offsets=9).data
    pair = np.hstack([seen, np.full((len(seen), 4, 3), 255), st.restore(seen, "YXC").image])
    colors = np.clip(1.3 * np.maximum(pair, 0) @ BLUE_GREEN_MAGENTA, 0, 255).astype(np.uint8)
    Image.fromarray(colors).save(TARGET, quality=92, subsampling=0)


if __name__ == "__main__":
    main()

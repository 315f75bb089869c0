import numpy as np
import pytest

import napari_stnltv as st


def test_an_array_is_refused_with_the_way_to_save_it(tmp_path):
    with pytest.raises(ValueError, match=r"ndarray.*st\.Scene\(array, axes\)"):
        st.write(tmp_path / "a.tif", np.ones((4, 4)))
    assert not any(tmp_path.iterdir())

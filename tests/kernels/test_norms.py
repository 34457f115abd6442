import math

import numpy as np
import pytest

from cold_jax._kernels.norms import row_lengths


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lengths_on_the_host_hold_over_the_whole_range_of_a_float(dtype):
    limits = np.finfo(dtype)
    scales = np.geomspace(float(limits.tiny), float(limits.max) / 8, 400)
    rows = (np.append(scales, 0)[:, None] * [3, -4, 0.5]).astype(dtype)
    np.testing.assert_allclose(row_lengths(rows), [math.hypot(*row) for row in rows], rtol=1e-15)

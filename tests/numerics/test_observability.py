"""Hidden modes that are a mix of states."""

import numpy as np
import pytest

from benchmarks.soundness.cases import draw_case
from codesign.numerics.observability import visible_part


# In the first two a seen mode lies almost along the hidden one. In the others three poles are at 1.
@pytest.mark.parametrize("seed", [626, 2468, 4267, 7897, 24906])
def test_only_the_hidden_mode_is_left_out(seed):
    case = draw_case(seed)
    hidden = case.basis[:, np.count_nonzero(case.basis, axis=0) == 2].ravel()
    reduce, _ = visible_part(case.plant.A, np.vstack((case.plant.C, case.W)))
    rows = reduce * np.abs(case.basis).max(axis=1)
    assert len(reduce) == len(hidden) - 1
    assert np.abs(reduce @ hidden / np.linalg.norm(rows, axis=1)).max() < 1e-9

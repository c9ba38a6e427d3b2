"""A chain may take its anchor from that of an earlier policy."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from lpmdp.numerics.graph import Rows
from lpmdp.numerics.long_run import LongRun, Nearby

SIZE = 150


def walk(up):
    steps = sparse.diags_array([1 - up, up], offsets=[-1, 1], shape=(SIZE, SIZE)).tolil()
    steps[0, 0], steps[-1, -1] = 1 - up, up
    return sparse.csr_array(steps)


@pytest.mark.parametrize(
    ("up", "anchor"), [(0.4, 0), (0.501, 0), (0.52, SIZE - 1), (0.9, SIZE - 1)]
)
def test_an_anchor_is_kept_only_while_it_is_busy(up, anchor):
    earlier = LongRun(Rows(walk(0.3)), None)
    run = LongRun(Rows(walk(up)), None, nearby=Nearby(False, earlier.visits))
    weights, places = (up / (1 - up)) ** np.arange(SIZE), np.arange(SIZE, dtype=float)
    assert run.anchors.tolist() == [anchor]
    assert run.values(places)[1] == approx(weights @ places / weights.sum(), rel=1e-11)

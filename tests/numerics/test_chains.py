"""Every way of solving a large chain, against elimination in extended precision."""

import numpy as np
import pytest
from hard_chains import KINDS, exact_solve, hard_chain
from hypothesis import settings
from pytest import approx

from lpmdp.numerics import blocks, compiling
from lpmdp.numerics.graph import Rows
from lpmdp.numerics.linear import LinearSystem
from lpmdp.numerics.long_run import QuickRun, long_run_of
from lpmdp.numerics.precision import RAREST

SEEDS = range(settings().max_examples // 30)


@pytest.fixture(autouse=True)
def compiled_at_any_size(monkeypatch):
    monkeypatch.setattr(compiling, "_MANY_ENTRIES", 0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("discount", [0.9, 0.999, 1 - 1e-9, 1.0])
def test_values_and_visits_are_right_in_every_state(kind, seed, discount):
    rng, chain = np.random.default_rng(seed), hard_chain(kind, seed)
    count, ending = chain.shape[0], None
    if discount == 1:
        ending = (rng.random(count) < 0.02) * 10.0 ** -rng.integers(1, 15)
        ending[Rows(chain).recurrent_classes() >= 0] += 1e-16
        chain = (chain * (1 - ending)[:, None]).tocsr()
    system = LinearSystem(Rows(chain), discount, ending=ending)
    costs = (rng.random(count) < 0.3) * 10.0 ** rng.integers(-6, 7, count)
    start = 1.0 * (np.arange(count) == rng.integers(count))
    values, visits = exact_solve(discount * chain.toarray(), system.leak, costs, start)
    assert system.solve(costs) == approx(values, rel=1e-8, abs=1e-100)
    found = system.refined_visits(start, system.visits(start), lambda: RAREST)
    assert found == approx(visits, rel=1e-8, abs=1e-25)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_long_run_is_right_in_every_state(kind, seed):
    rng, chain = np.random.default_rng(seed), hard_chain(kind, seed)
    count = chain.shape[0]
    costs, start = 10.0 ** rng.integers(-3, 4, count), np.full(count, 1 / count)
    # The limit of a discount that no float can tell from 1.
    gain, limit = exact_solve(
        chain.toarray(), np.full(count, 1e-250), 1e-250 * costs, 1e-250 * start
    )
    run = long_run_of(Rows(chain), None, None, None)
    assert run.values(costs)[1] == approx(gain, rel=1e-9, abs=0)
    assert run.limit(start, [costs], RAREST) == approx(limit, rel=1e-8, abs=1e-25)
    assert isinstance(run, QuickRun) or kind != "random"


def test_factors_that_stall_are_replaced_by_finer_ones(monkeypatch):
    rough, fine = blocks.Effort(0.5, 0, steps=2), blocks.Effort(0.001, 50, steps=500)
    monkeypatch.setattr(blocks, "EFFORTS", [rough, fine])
    chain = hard_chain("grid", 0)
    leak = costs = np.full(chain.shape[0], 1e-3)
    system = blocks.Blocks(Rows(chain), 0.999, leak)
    assert system.solve(costs, None, 0.0) == approx(1, rel=1e-11)
    assert system.level == 1

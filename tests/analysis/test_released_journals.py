"""Sweeps that the first release began still resume. Its files are never to be written again."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from machine import machine
from oracles import QUICK

import lpmdp
from lpmdp.analysis.sweeps.fingerprint import fingerprint

ROOT, CHAIN = Path(__file__).parents[2], lpmdp.SupplyChain(**QUICK)
SWEEPS = {
    "chain": (CHAIN, {"setup_cost": [5, 10]}, {"constraints": [lpmdp.average("stock") <= 2]}),
    "file": (
        lpmdp.read_model(ROOT / "models/machine_replacement.toml"),
        {"discount": [0.9, 0.95]},
        {},
    ),
    "mdp": (machine(), {"discount": [0.5, 0.8]}, {}),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_journal_of_version_1_resumes(name, tmp_path):
    model, scenarios, options = SWEEPS[name]
    journal = shutil.copy(ROOT / f"tests/data/{name}.csv.journal", tmp_path)
    _, saved = json.loads(Path(journal).read_text().splitlines()[1])
    table = lpmdp.sweep(model, scenarios, options=options, out=tmp_path / f"{name}.csv")
    assert table.objective[0] == saved["objective"] < table.objective[1]
    assert len(Path(journal).read_text().splitlines()) == 3


def test_the_digest_of_a_box_that_a_function_reads():
    assert fingerprint(CHAIN.to_mdp(max_orders=10, max_stock=12)).startswith("2baa414950061065")
    if sys.version_info[:2] == (3, 11):  # a large box's digest holds bytecode
        assert fingerprint(CHAIN.to_mdp(max_orders=100, max_stock=100)).startswith(
            "13eb2dffa827a0ee"
        )

"""Model files and saved solutions."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import BASELINE, QUICK, random_model
from pytest import approx

import lpmdp
from lpmdp import ModelError, average
from lpmdp.results.evaluation import parts_of
from lpmdp.support.files import atomic_path

MODELS, DATA = Path(__file__).parents[2] / "models", Path(__file__).parents[1] / "data"
TOML = "# café\n[supply_chain]\n" + "".join(f"{key} = {value}\n" for key, value in QUICK.items())


def read(folder, content, **changes):
    path = folder / "model.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return lpmdp.read_model(path, **changes)


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-8-sig"),
        TOML.encode("utf-16"),
        TOML.replace(" ", "\xa0"),
        TOML.replace("\n", "\r\n").encode("cp1252"),
        TOML.upper().replace(" = ", "\t=  "),
    ],
)
def test_toml_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content).model == lpmdp.SupplyChain(**QUICK)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("0.6", "0,6"), r"line 3.*with a decimal point"),
        (TOML.replace("arrival_rate", "arival_rate"), "Did you mean 'arrival_rate'"),
        (TOML.replace("arrival_rate = 0.6", ""), "needs a value for arrival_rate"),
        (TOML.replace("0.6", "nan"), "arrival_rate must be finite"),
        (TOML.replace("[supply_chain]", ""), r"belongs in the section \[supply_chain\]"),
        (TOML.replace("supply_chain", "suply_chain"), "Did you mean 'supply_chain'"),
        (TOML + "max_orders = 9", r"belongs in the section \[solve\]"),
        (TOML + "Setup_Cost = 9", "setup_cost twice"),
        (TOML + "[solve]\nmetod = 'highs'", "Did you mean 'method'"),
        (TOML + "[constraints]\na = 1", "constraints.a: input should be a valid string"),
        (TOML + "[constraints]\na = 'average(stock)'", "not a constraint"),
        (TOML + "[constraints]\na = 'open(1) <= 2'", "not allowed"),
        (TOML + "[constraints]\na = 'average(stok) <= 2'", "Did you mean 'stock'"),
        ("format_version = 2\n" + TOML, "Upgrade lpmdp"),
        ("[table]\nfile = 'gone.csv'", r"Cannot read .*gone\.csv"),
        ("", r"needs either a \[supply_chain\] or a \[table\]"),
    ],
)
def test_bad_model_files(tmp_path, text, message):
    with pytest.raises(ModelError, match=message):
        read(tmp_path, text).solve()


def test_everything_a_model_file_can_say(tmp_path):
    text = TOML + (
        "[solve]\nmethod = 'highs'\n"
        "initial = [{state = [0, 0, 0], probability = 0.5},"
        "{state = [2, 1, 0], probability = 0.5}]\n"
        "[measures]\nLong = 'x > 3'\n[constraints]\nCap = '2 * average(Long) <= 1'\n"
    )
    model = read(tmp_path, text, setup_cost=20, **{"constraints.Cap": 0.23})
    expected = lpmdp.SupplyChain(**QUICK | {"setup_cost": 20}).solve(
        measures={"long": lambda state: state.x > 3},
        constraints=average("long") <= 0.115,
        initial={(0, 0, 0): 0.5, (2, 1, 0): 0.5},
    )
    solution = model.solve()
    assert (solution.method, solution.objective) == ("highs", approx(expected.objective))
    assert 0 > solution.shadow_prices["Cap"] == approx(expected.shadow_prices.item() / 2)
    boxed = model.replace(max_orders=40, max_stock=40).to_mdp()
    assert lpmdp.solve(boxed, constraints=model.constraints).objective == approx(expected.objective)


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.name)
def test_shipped_models_solve(path):
    solution = lpmdp.read_model(path).solve()
    assert lpmdp.cross_check(solution)
    assert solution.shadow_prices.any() == (path.name != "baseline.toml")


def test_the_baseline_file_is_the_baseline():
    assert lpmdp.read_model(MODELS / "baseline.toml").model == lpmdp.SupplyChain(**BASELINE)


def solutions():
    yield lpmdp.SupplyChain(**QUICK).solve(constraints={"s": average("stockout") <= 0.15})
    yield lpmdp.SupplyChain(**QUICK | {"discount_rate": 0, "production_phases": 2}).solve(
        method="highs"
    )
    yield lpmdp.solve(random_model(4, discount=None, successors=1).mdp())
    labels = {"state_labels": ["007", 7], "discount": 0.5, "sense": "max"}
    yield lpmdp.solve(
        lpmdp.MDP.from_pairs([0, 1], [(1, "a"), "$tuple"], [1, 2], np.eye(2), **labels)
    )


def test_a_saved_solution_opens_whole(tmp_path):
    for solution in solutions():
        lpmdp.save(solution, tmp_path / "best.zip")
        loaded = lpmdp.load(tmp_path / "best.zip")
        assert (type(loaded), repr(loaded)) == (type(solution), repr(solution))
        for name in (
            "values",
            "actions",
            "policy",
            "occupation",
            "reduced_costs",
            "constraints",
            "measures",
        ):
            assert getattr(loaded, name).equals(getattr(solution, name))
        assert loaded.mdp.parameters == solution.mdp.parameters
        assert loaded.versions["numpy"] == np.__version__
        assert lpmdp.cross_check(loaded)
        again = lpmdp.solve(loaded.mdp, constraints=parts_of(loaded).constraints, method="highs")
        assert again.objective == approx(solution.objective)


def test_format_version_1_still_opens():
    """The file was written by the first release, and is never to be written again."""
    loaded = lpmdp.load(DATA / "solution_format_1.zip")
    with pytest.warns(lpmdp.ModelWarning):
        fresh = loaded.chain.solve(
            constraints={"service": average("stockout") <= 0.2}, **loaded.box._asdict()
        )
    assert loaded.chain == lpmdp.SupplyChain(**QUICK)
    assert loaded.objective == approx(fresh.objective)
    assert loaded.bounds == approx((79.13811359, 79.92996979))
    assert loaded.reorder_points.equals(fresh.reorder_points)
    pd.testing.assert_frame_equal(loaded.policy, fresh.policy)
    pd.testing.assert_frame_equal(loaded.constraints, fresh.constraints)
    pd.testing.assert_series_equal(loaded.derivatives(), fresh.derivatives())


def altered(path, member, change):
    with zipfile.ZipFile(DATA / "solution_format_1.zip") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return path


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        (
            "manifest.json",
            lambda raw: json.dumps(json.loads(raw) | {"format_version": 99}),
            "version 99",
        ),
        ("manifest.json", lambda raw: raw[:50], "damaged"),
        ("model/costs.npy", lambda raw: as_npy(np.array([{}], dtype=object)), "damaged.*pickle"),
        ("transitions/indices.npy", lambda raw: as_npy(np.load(io.BytesIO(raw)) + 5), "damaged"),
    ],
)
def test_bad_saved_files(tmp_path, member, change, message):
    with pytest.raises(ModelError, match=message):
        lpmdp.load(altered(tmp_path / "bad.zip", member, change))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"table.csv": "old"}

"""Models for Storm, and tables that end, in model files and on the command line."""

import json
import pickle
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from click.testing import CliRunner
from pytest import approx

import lpmdp
from lpmdp.cli import main, solving

MODELS = Path(__file__).parents[2] / "models"
TIME = 'R{"time"}min=? [F "sent"]'
ASKED = ["sender.prism", "--query", TIME]
# The one packet takes 2 quiet attempts on average, and each uses 1 of energy.
FRUGAL = f"""
[storm]
file = "sender.prism"
query = '{TIME}'
constants = {{ N = 2 }}

[solve]
method = "highs"

[measures]
shouts = "action == 'loud'"

[constraints]
quiet = "total(shouts) <= 0"
"""

needs_storm = pytest.mark.skipif(not find_spec("stormpy"), reason="needs the extra 'storm'")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MODELS / "sender.prism", tmp_path)


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


@needs_storm
def test_solve_simulate_and_frontier():
    found = run_json("solve", *ASKED, "--set", "N=2")
    assert found["cross_check"]["ok"]
    simulated = run_json("simulate", *ASKED, "--set", "constants.N=2")
    assert simulated["interval"][0] < found["objective"] < simulated["interval"][1]
    points = run_json("frontier", *ASKED, "--set", "N=2", "total(energy)")
    assert points[0]["objective"] == approx(found["objective"])


@needs_storm
def test_sweep():
    query = ["--query", 'R{"energy"}min=? [F "sent"]']
    rows = run_json("sweep", "sender.prism", *query, "--grid", "N=2,4")
    assert [row["objective"] for row in rows] == approx([4, 8])
    assert "Did you mean 'N'" in run("sweep", *ASKED, "--grid", "n=2,4", status=1).stderr


@needs_storm
def test_a_model_file_holds_what_it_read():
    Path("frugal.toml").write_text(FRUGAL)
    model = lpmdp.read_model("frugal.toml")
    Path("sender.prism").unlink()
    solution = pickle.loads(pickle.dumps(model)).replace(N=1).solve()
    # Two quiet attempts on average, and a recharge after each ten that fail.
    assert solution.objective == approx(2 + 2 / (2**10 - 1))


@needs_storm
def test_export():
    query = run("export", *ASKED, "--set", "N=2", "sender.drn").stdout.strip()
    again = run_json("solve", "sender.drn", "--query", query)
    assert again["objective"] == approx(run_json("solve", *ASKED, "--set", "N=2")["objective"])
    assert "own file" in run("export", "sender.drn", "sender.drn", status=1).stderr


def test_a_drn_file_holds_no_constraints():
    result = run("export", MODELS / "machine_replacement.toml", "machine.drn")
    assert result.stdout == 'R{"cost"}min=? [Cdiscount=0.99]\n'
    assert "no constraints" in result.stderr


@needs_storm
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (ASKED, "--set N="),
        (["sender.prism", "--set", "N=1"], "--query"),
        ([*ASKED, "--set", "N=1", "--set", "solve.max_stock=3"], "applies to the supply chain"),
        ([MODELS / "baseline.toml", "--query", TIME], "Unknown setting 'query'"),
    ],
)
def test_errors(arguments, message):
    result = run("solve", *arguments, "--json", status=1)
    assert message in result.stderr and not result.stdout


def table_file(keys, rows="1,go,2,1,3\n2,go,3,1,4\n", header="state,action,next_state"):
    Path("t.csv").write_text(f"{header},probability,cost\n{rows}")
    Path("t.toml").write_text(f'[table]\nfile = "t.csv"\n{keys}\n')
    return "t.toml"


@pytest.mark.parametrize(
    ("keys", "objective"),
    [
        ("terminal = [3]\nmust_end = true", 7),
        ('terminal = "state >= 2"\nterminal_costs = "10 * state"', 23),
        ("terminal = [3]\nterminal_costs = 10", 17),
        ("terminal = [3]\nterminal_costs = { 3 = 10 }", 17),
        ("terminal = [3]\nterminal_costs = [{ state = 3, cost = 10 }]", 17),
        ("terminal = [3]\nterminal_costs = { 2 = 10 }\nhorizon = 1", 13),
    ],
)
def test_a_table_that_ends(keys, objective):
    keys += "" if "horizon" in keys else '\ncriterion = "total"'
    assert lpmdp.read_model(table_file(keys), initial=1).solve().objective == approx(objective)


def test_terminal_labels_of_other_kinds():
    keys = 'criterion = "total"\nterminal = ["3"]\nterminal_costs = { 3 = 10 }'
    text = lpmdp.read_model(table_file(keys, "new,go,3,1,4\n"), initial="new")
    assert text.solve().objective == approx(14)
    keys = 'criterion = "total"\nterminal = [[1, 1]]\nterminal_costs = [{state = [1, 1], cost = 2}]'
    file = table_file(keys, "0,0,go,1,1,1,4\n", "x,y,action,next_x,next_y")
    assert lpmdp.read_model(file, initial=[0, 0]).solve().objective == approx(6)


def test_columns_for_the_end_and_the_duration():
    header = "days,state,action,next_state"
    timed = table_file('criterion = "average"\nduration = "days"', "4,1,go,1,1,6\n", header)
    assert lpmdp.read_model(timed).solve().objective == approx(1.5)
    header = "over,state,action,next_state"
    rows = "0,1,go,1,0.5,6\n1,1,go,1,0.5,6\n"
    ended = table_file('criterion = "total"\ndone = "over"', rows, header)
    assert lpmdp.read_model(ended).solve().objective == approx(12)


def test_the_cross_check_s_limit_counts_periods(monkeypatch):
    monkeypatch.setattr(solving, "CROSS_CHECK_UP_TO", 10)
    found = run_json("solve", table_file("terminal = [3]\nhorizon = 4"))
    assert "above 10 states" in found["cross_check"]["skipped"]

import csv
import io

import openpyxl
import pandas as pd
import pytest
from pytest import approx

import lpmdp
from lpmdp import ModelError
from lpmdp.io.results import tables, write_tables

CLEAN = """\
state,action,next_state,probability,cost,wear
NA,café,NA,0.5,1.5,1
NA,café,007,0.25,1.5,1
NA,café,007,0.25,1.5,1
NA,stop,007,1,9,0
007,rest,007,1,2,0
"""
# J(007) = 2 / (1 - 0.5), and J(NA) = 1.5 + (J(NA) + J(007)) / 4
VALUES = {"NA": 10 / 3, "007": 4}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def values(source, **options):
    return lpmdp.solve(lpmdp.from_table(source, discount=0.5, **options)).values.to_dict()


def saved(folder, content, name="model.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "headers": CLEAN.replace("state,action,next_state,prob", " State , ACTION,Next State,  Prob"),
    "title": "Machine model, 2026\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nNA,stop", "\n\n,,,,,\nNA,stop") + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padded and quoted": CLEAN.replace(",café,", ', "café", '),
    "percent and fraction": CLEAN.replace("0.5,", "50%,").replace("0.25", "1/4"),
    "remarks": CLEAN.replace("wear", "wear,note").replace("9,0", "9,0,see manual"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(tmp_path, form):
    solution = lpmdp.solve(lpmdp.from_table(saved(tmp_path, SAVED_AS[form]), discount=0.5))
    assert solution.values.to_dict() == approx(VALUES)
    assert solution.actions.tolist() == ["café", "rest"]
    assert list(solution.mdp.measures) == ["wear"]


def test_dataframe_and_excel(tmp_path):
    frame = pd.read_csv(
        io.StringIO(CLEAN), keep_default_na=False, dtype={"state": str, "next_state": str}
    )
    assert values(frame) == approx(VALUES)
    with pd.ExcelWriter(tmp_path / "model.xlsx") as book:
        pd.DataFrame({"notes": ["read me"]}).to_excel(book, sheet_name="about")
        frame.to_excel(book, sheet_name="model", startrow=2, startcol=1, index=False)
    assert values(tmp_path / "model.xlsx") == approx(VALUES)
    with pd.ExcelWriter(tmp_path / "model.xlsx", mode="a") as book:
        frame.assign(cost=0).to_excel(book, sheet_name="free", index=False)
    with pytest.raises(ModelError, match=r"several sheets \(model, free\)"):
        values(tmp_path / "model.xlsx")
    assert values(tmp_path / "model.xlsx", sheet="free") == {"NA": 0, "007": 0}
    with pytest.raises(ModelError, match="keep_default_na"):
        values(pd.read_csv(io.StringIO(CLEAN)))


def test_states_and_actions_in_several_columns(tmp_path):
    text = (
        "queue,server,action_speed,action_admit,next_queue,next_server,probability,reward\n"
        "0,on,1,yes,1,off,1,4\n0,on,2,no,0,on,1,1\n1,off,0,no,1,off,1,0.5\n"
    )
    solution = lpmdp.solve(lpmdp.from_table(saved(tmp_path, text), discount=0.5))
    assert solution.values.index.names == ["queue", "server"]
    assert solution.values.to_dict() == approx({(0, "on"): 4.5, (1, "off"): 1})
    assert solution.actions[0, "on"] == (1, "yes")
    assert lpmdp.evaluate(solution.mdp, solution.policy).objective == approx(solution.objective)


def test_columns_under_other_names():
    frame = pd.DataFrame({"From": [0], "Do": ["a"], "To": [0], "probability": [1], "cost": [1]})
    assert values(frame, state="From", action="Do", next_state="To") == {0: 2}


def test_rates_with_transition_costs(tmp_path):
    text = (
        "state,action,next_state,rate,cost,transition_cost\nup,run,down,1,0,5\ndown,fix,up,3,8,0\n"
    )
    mdp = lpmdp.from_table(saved(tmp_path, text), criterion="average")
    assert lpmdp.solve(mdp).objective == approx(0.75 * 5 + 0.25 * 8)
    with pytest.raises(ModelError, match=r"line 4: cost is 2, but 8.*transition_cost"):
        lpmdp.from_table(saved(tmp_path, text + "down,fix,down,1,2,0\n"), discount_rate=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1,9", "-1,9"), r"line 5: the probability is negative"),
        (CLEAN.replace("1,9", "1,NaN"), r"line 5: cost is 'NaN'"),
        (CLEAN.replace("1,9", "1,"), r"line 5: cost is empty"),
        (CLEAN.replace("9,0", "9,O"), r"line 5: wear is 'O'"),
        (CLEAN.replace("stop,007", "stop,7"), r"line 5: the next state '7' is never defined"),
        (CLEAN.replace("stop", ""), r"line 5: action is empty"),
        (CLEAN + "007,rest,007,1,2,0\n", r"state '007', action 'rest' sum to 2"),
        (CLEAN.replace("1.5", "1,5"), r"line 2.*under no header.*semicolons"),
        (EUROPEAN.replace("1;9", "1;9.5"), r"line 5 has '9\.5', but .*line 2 has '0,5'"),
        (CLEAN.replace("wear", "COST"), "two columns are named 'cost'"),
        (CLEAN.replace("wear", "reward"), "both cost and reward"),
        (CLEAN.replace("action", "acton"), "no column 'action'. Its columns are: state, acton"),
        (CLEAN.partition("\n")[2], "no header row"),
        (CLEAN.partition("\n")[0], "no rows"),
        (CLEAN.replace("café", "ремонт").encode("cp1251"), "line 2.*set encoding"),
        (CLEAN.encode() + b"\xe9", "line 2.*neither UTF-8"),
        (b"\x00\x81\x90" * 9, "not text"),
    ],
)
def test_refusals_name_the_line_or_the_pair(tmp_path, text, message):
    with pytest.raises(ModelError, match=message):
        values(saved(tmp_path, text))


def test_an_ambiguous_number_is_not_guessed(tmp_path):
    path = saved(tmp_path, "state;action;next_state;probability;cost\na;b;a;1;1.250\n")
    with pytest.raises(ModelError, match=r"line 2: '1\.250' could be 1\.25 or 1250"):
        values(path)
    assert values(path, decimal=",") == {"a": 2500}
    assert values(path, decimal=".") == {"a": 2.5}


def test_labels_that_we_write_stay_text(tmp_path):
    labels = ["=1+1", "@x", "-a", "007", "NA"]
    frame = pd.DataFrame(
        {"state": labels, "action": "+go", "next_state": labels, "probability": 1, "cost": -1}
    )
    found = tables(lpmdp.solve(lpmdp.from_table(frame, discount=0.5)))
    write_tables(found, tmp_path)
    with (tmp_path / "states.csv").open(newline="") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))[1:]
    assert rows == [[label, -2, "'+go"] for label in ["'=1+1", "'@x", "'-a", "007", "NA"]]
    write_tables(found, tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx")["states"]["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in labels]


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("Is Terminal", [1, 0], "plain measure.*end the process"),
        ("truncated", ["yes", "no"], "ignored.*end the process"),
        ("time (h)", [2.5, 1], "plain measure.*take time"),
        ("stepLength", [2.5, 1], "plain measure.*take time"),
    ],
)
def test_a_column_that_seems_to_change_the_process(column, values, message):
    table = pd.DataFrame(
        {"state": [0, 1], "action": "go", "next_state": [1, 0], "probability": 1, "reward": 1}
    ).assign(**{column: values}, waiting_time=1, jobs_done=1)
    with pytest.warns(lpmdp.ModelWarning, match=f"(?i){column[:2]}.*{message}") as caught:
        lpmdp.from_table(table, discount=0.9)
    assert len(caught) == 1
    assert list(lpmdp.from_table(table, discount=0.9, measures="jobs_done").measures) == [
        "jobs_done"
    ]

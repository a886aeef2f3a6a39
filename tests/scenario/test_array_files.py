"""The CSV files that a scenario names."""

import json

import numpy as np
import pytest

import epicore as ec

GROUPS = {
    "age": ["0-4", "5-64", "65+"],
    "place": ["Fès", "Rabat, Salé"],
    "n": 3,
    "year": [2020, 2021],
    "mixed": ["<1", 1, 2],
    "one": ["all"],
}
VECTOR, SQUARE = [0.5, 1.5, 2], [[1, 2, 3], [4, 5, 6], [7, 8, 9.5]]
WIDE = [[1, 2, 3], [4, 5, 6]]


@pytest.fixture
def read(tmp_path):
    def load(axes, text, options="", encoding="utf-8"):
        (tmp_path / "p.csv").write_bytes(text.encode(encoding))
        groups = ", ".join(f"{axis} = {json.dumps(labels)}" for axis, labels in GROUPS.items())
        (tmp_path / "s.toml").write_text(f"""version = 2
[model]
kind = "equations"
groups = {{ {groups} }}
x0 = {{ x = 1 }}
equations = {{ x = "0" }}
params = {{ "p[{axes}]" = {{ file = "p.csv"{options} }} }}
""")
        return ec.load_scenario(tmp_path / "s.toml", horizon=1).model.params["p"].tolist()

    return load


@pytest.mark.parametrize(
    "axes, text, expected",
    [
        ("age", "0.5\n1.5\n2\n", VECTOR),
        ("age", "0.5,1.5,2", VECTOR),
        ("age", "rate\n0.5\n1.5\n2\n", VECTOR),
        ("age", "0,5\n0,25\n2\n", [0.5, 0.25, 2]),
        ("age", "65+,2\n0-4,0.5\n5-64,1.5\n", VECTOR),
        ("age", "65+,0-4,5-64\n2,0.5,1.5\n", VECTOR),
        ("age", ",0\n65+,2\n0-4,0.5\n5-64,1.5\n", VECTOR),
        ("age", ",age,rate\n0,65+,2\n1,0-4,0.5\n2,5-64,1.5\n", VECTOR),
        ("age", ",rate\n0,0.5\n1,1.5\n2,2\n", VECTOR),
        ("age", "rate,age,note\n2,65+,old\n0.5,0-4,\n1.5,5-64,most\n", VECTOR),
        ("age", "Rates\n\nAge;Rate\n65+;2\n0\u20134;0,5\n\n5-64;1,5\nTotal;4\nMade up\n", VECTOR),
        ("n", "group,value\n2,2\n0,0.5\n1,1.5\n", VECTOR),
        ("n", "2,7\n0,5\n1,6\n", [5, 6, 7]),
        ("n", "2\n0\n1\n", [2, 0, 1]),
        ("n", "2,0,1\n7,5,6\n", [5, 6, 7]),
        ("mixed", "2,<1,1\n7,5,6\n", [5, 6, 7]),
        ("mixed", "2,7\n1,6\n<1,5\n", [5, 6, 7]),
        ("one", "4\n", [4]),
        ("one", "group,value\nall,4\n", [4]),
        ("one, age", ",65+,0-4,5-64\nall,3,1,2\n", [[1, 2, 3]]),
        ("age, age", "1,2,3\n4,5,6\n7,8,9.5\n", SQUARE),
        ("age, age", "1 2 3\n4 5 6\n7 8  9.5\n", SQUARE),
        ("age, age", "Contacts, 2020\n1;2;3\n4;5;6\n7;8;9,5\n", SQUARE),
        ("age, age", ",65+,0-4,5-64\n5-64,6,4,5\n0-4,3,1,2\n65+,9.5,7,8\n", SQUARE),
        ("age, age", "65+,0-4,5-64\n5-64,6,4,5\n0-4,3,1,2\n65+,9.5,7,8\n", SQUARE),
        ("age, age", "65+,0-4,5-64\n9.5,7,8\n3,1,2\n6,4,5\n", SQUARE),
        ("age, age", "# 65+,0-4,5-64\n9.5,7,8\n3,1,2\n6,4,5\n", SQUARE),
        ("age, age", "65+,9.5,7,8\n0-4,3,1,2\n5-64,6,4,5\n", SQUARE),
        ("n, n", "2,0,1\n1,2,0\n0,1,2\n", [[2, 0, 1], [1, 2, 0], [0, 1, 2]]),
        ("n, n", ",2,0,1\n1,6,4,5\n0,3,1,2\n2,9.5,7,8\n", SQUARE),
        ("n, n", ",0,1,2\n0,1,2,3\n1,4,5,6\n2,7,8,9.5\n", SQUARE),
        ("n, n", "2,0,1\n9.5,7,8\n3,1,2\n6,4,5\n", SQUARE),
        ("year, n", "year,0,1,2\n2021,4,5,6\n2020,1,2,3\n", WIDE),
        ("year, n", "n,2021,2020\n0,4,1\n2,6,3\n1,5,2\n", WIDE),
        ("place, age", 'age,"Rabat, Salé",Fès\n0-4,4,1\n65+,6,3\n5-64,5,2\n', WIDE),
        ("place, age", "age,value\n65+,3\n0-4,1\n5-64,2\n", [[1, 2, 3]] * 2),
        (
            "year, year",
            "a,b,value\n2021,2020,3\n2020,2020,1\n2020,2021,2\n2021,2021,4",
            [[1, 2], [3, 4]],
        ),
        (
            "year, age",
            "0-4,2021,4\n0-4,2020,1\n65+,2021,6\n65+,2020,3\n5-64,2020,2\n5-64,2021,5",
            WIDE,
        ),
        (
            "year, one, age",
            "one,year,65+,0-4,5-64\nall,2021,6,4,5\nall,2020,3,1,2",
            [[[1, 2, 3]], [[4, 5, 6]]],
        ),
    ],
)
def test_a_file_goes_by_label_if_it_has_any(read, axes, text, expected):
    assert read(axes, text) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    assert read("place", "Rabat, Salé\t2\r\nFès\t1\r\n", encoding=encoding) == [1, 2]


def test_options(read):
    assert read("age", "age,a,b\n65+,2,9\n0-4,0.5,9\n5-64,1.5,9", ', column = "A"') == VECTOR
    assert read("age", "0,5\n1,5\n2\n", ', decimal = ","') == VECTOR


@pytest.mark.parametrize(
    "axes, text, message",
    [
        ("age", "1\n2\n", r"p.csv, rows 1 to 2: .* 2 by 1 .* age \(3\)"),
        ("place, age", "1,2\n3,4\n5,6\n", r"3 by 2 .* place \(2\) by age \(3\)"),
        ("n", '"","x"\n"1",5\n"2",6\n"3",7\n', "unknown label '3'"),
        ("age", "x,1\ny,2\nz,3\n", r"p.csv, row 1, column 1: unknown label 'x', among 3 .*\(3\)"),
        ("age", "age,n\n0,1\n5,2\n65,3\n", r"row 2, column 1: unknown label '0'"),
        ("age", "0-4,1\n5-65,2\n65+,3\n", r"row 2, .*did you mean '5-64'"),
        ("age", "0-4,1\n65+,3\n", r"no value for '5-64': it gives 2 of the 3"),
        ("age", "0-4,1\n65+,3\n5-64,2\n65+,3\n", r"row 4, column 2: .*'65\+' is given twice"),
        ("age", "0-4,1\n5-64,\n65+,3\n", r"row 2, column 2: .* empty"),
        ("age", "0-4,1\n5-64,2\n65+,\n", r"row 3, column 2: .* empty"),
        ("age", "age,n\n0-4,n/a\n5-64,2\n65+,3\n", r"row 2, column 2: .* not 'n/a'"),
        ("age", "age,a,b\n65+,2,9\n0-4,0.5,9\n5-64,1.5,9", "column = "),
        ("age", "0,5\n1,5\n2,5\n", "ambiguous"),
        ("age", "0-4;1.200\n5-64;2.500\n65+;3.000\n", "ambiguous"),
        ("age, age", "a,b,c\n1,2,3\n4,5,6\n7,8,9\n", r"row 1, column 1: unknown label 'a'"),
        ("age, age", "1,2,3\n4,x,6\n7,8,9\n", r"row 2, column 2: 'x' is not a number"),
        ("age, age", '1,2,3\n4,"5,6\n7,8,9\n', "row 2: a quotation mark"),
        ("age, age", "", "no numbers"),
        pytest.param("age", "1\n" * 10**6, "far too many", id="long"),
        pytest.param("age", "1," * 10**6, "far too many", id="wide"),
    ],
)
def test_what_does_not_fit_is_refused(read, axes, text, message):
    with pytest.raises(ec.InputError, match=message):
        read(axes, text)


def test_damage_is_read_or_refused(read):
    rng, whole = np.random.default_rng(0), ",65+,0-4,5-64\n5-64,6,4,5\n0-4,3,1,2\n65+,9.5,7,8\n"
    for _ in range(300):
        start, length = rng.integers(len(whole)), rng.integers(1, 30)
        text = whole[:start] + rng.choice(["", ",", "\n", '"', "#"]) + whole[start + length :]
        try:
            read(rng.choice(["age", "age, age", "n, age"]), text)
        except ec.InputError as error:
            assert "p.csv" in str(error)

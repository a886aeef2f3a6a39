"""Case data as people save it, read through `fit`."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest

import epicore as ec

pytestmark = pytest.mark.filterwarnings("ignore::epicore.FitWarning")

DECAY = ec.Compartmental(
    x0={"I": 12_000}, params={"k": 0.3}, flows={"deaths": ("I", None, "k * I")}
)
DATES = [dt.date(2020, 3, day) for day in (9, 10, 12, 13, 17)]
DAYS = [0, 1, 3, 4, 8]
VALUES = [12400.0, 8950.5, 4800.0, 3610.25, 980.0]


def table(header="date,I", date="%Y-%m-%d", number="{:g}".format, delimiter=","):
    rows = [f"{day:{date}}{delimiter}{number(y)}" for day, y in zip(DATES, VALUES, strict=True)]
    return "\n".join([header.replace(",", delimiter), *rows, ""])


def marked(thousands, decimal):
    return lambda y: f"{y:,.2f}".translate({ord(","): thousands, ord("."): decimal})


PLAIN = table()
HEADER, *ROWS = PLAIN.splitlines()


@pytest.fixture
def read(tmp_path):
    def call(content, model=DECAY, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ec.fit(model, path, ["k"], starts=1, **options)

    return call


def assert_is_the_table(fitted):
    assert fitted.start == dt.datetime(2020, 3, 9)
    assert fitted.t.tolist() == DAYS
    assert [values.tolist() for values in fitted.observed.values()] == [VALUES]


SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + PLAIN).encode("utf-16-be"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-le"),
    "Excel's Unicode text": table(delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Fièvre à Fès – 2020\n" + PLAIN).encode("cp1252"),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "semicolons": table(delimiter=";"),
    "decimal commas": table(delimiter=";", number=marked("", ",")),
    "quoted decimal commas": table(number=lambda y: f'"{marked("", ",")(y)}"'),
    "tabs": table(delimiter="\t"),
    "a delimiter line": "sep=;\n" + table(delimiter=";"),
    "title": "Cases, by date, in March\nSource: ward 3,\n\n" + PLAIN,
    "empty rows": "\n\n" + PLAIN.replace("\n", "\n\n,\n"),
    "padded headers": table(" date ,\u00a0I  "),
    "cased headers": table("DATE,i"),
    "padded cells": table(delimiter=" ,  "),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "trailing commas under a bare header": "\n".join([HEADER, *(f"{row}," for row in ROWS)]),
    "thousands commas": table(number=lambda y: f'"{y:,}"'),
    "thousands points": table(delimiter=";", number=marked(".", ",")),
    "thousands spaces": table(delimiter=";", number=marked(" ", ",")),
    "thousands narrow spaces": table(delimiter=";", number=marked("\u202f", ",")),
    "thousands apostrophes": table(number=marked("'", ".")),
    "exponents": table(number="{:E}".format),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "shuffled": "\n".join([HEADER, *(ROWS[i] for i in (3, 0, 4, 2, 1))]),
    "units, a total and a footnote": "\n".join(
        [HEADER, ",people", *ROWS, "Total,30740", "* Draft"]
    ),
    "a comment": "\n".join([HEADER, "# checked", *ROWS]),
    "a repeated header": "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "dates under any heading": table("Meldedatum,I"),
    "dates beside their parts": table("reported,day,month,I", "%d/%m/%Y,%d,%m"),
    "spreadsheet days": "date,I\n"
    + "\n".join(f"{43899 + day},{y}" for day, y in zip(DAYS, VALUES, strict=True)),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_of_a_file_gives_the_same_fit(read, content):
    fitted = read(content)
    assert_is_the_table(fitted)
    assert fitted.params == ec.fit(DECAY, {"t": DAYS, "I": VALUES}, ["k"], starts=1).params


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y"),
        *("%d/%m/%y", "%d %b %Y", "%d-%b-%y", "%d%b%Y", '"%B %d, %Y"', "%A %d %B %Y", "%G-W%V-%u"),
        *("%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00 AM", "%Y年%m月%d日"),
    ],
)
def test_the_usual_spellings_of_dates(read, spelling):
    # Windows's strftime takes ASCII only.
    text = re.sub("%[a-zA-Z]", lambda code: f"{{0:{code[0]}}}", spelling)
    rows = [f"{text.format(day)},{y}" for day, y in zip(DATES, VALUES, strict=True)]
    assert_is_the_table(read("\n".join([HEADER, *rows])))


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [("décès", "cp1252"), ("zakażenia", "cp1250"), ("больные", "cp1251"), ("患者", "cp932")],
)
def test_a_heading_in_a_code_page(read, heading, encoding):
    content = table(f"date,{heading}").encode(encoding)
    assert_is_the_table(read(content, observe={heading: "I"}))
    assert_is_the_table(read(content, observe={heading: "I"}, encoding=encoding))


def test_a_stray_byte_in_utf8(read):
    content = b"Caf\xe9\n" + table("date,décès").encode()
    assert_is_the_table(read(content, observe={"décès": "I"}))


@pytest.mark.parametrize("gap", ["", " ", "NA", "n/a", "NaN", "#N/A", "null", "-"])
def test_a_gap_is_not_zero(read, gap):
    fitted = read(f"t,I\n1,9000\n2,{gap}\n3,4800\n4,3600\n")
    np.testing.assert_array_equal(fitted.observed["I"], [9000, np.nan, 4800, 3600])
    without = ec.fit(DECAY, {"t": [1, 3, 4], "I": [9000, 4800, 3600]}, ["k"], starts=1)
    assert fitted.params == without.params


def test_whole_numbers_show_their_thousands_mark(read):
    fitted = read("t;I\n1;8.950\n2;6.600\n9;800\n", likelihood="poisson")
    assert fitted.observed["I"].tolist() == [8950, 6600, 800]


def test_a_unit_in_the_heading(read):
    assert read("Time (days),I\n1,9000\n2,6500\n").t.tolist() == [1, 2]


UNSETTLED = "date,I\n03/04/2020,9000\n04/04/2020,6500\n05/04/2020,4800\n"
YEAR_FIRST = "date,I\n20/03/01,9000\n20/03/02,6500\n20/03/03,4800\n"
MARKS = "t;I\n1;8.950\n2;6.600\n"


@pytest.mark.parametrize(
    ("content", "message", "option", "t", "values"),
    [
        (UNSETTLED, "row 2.*ambiguous", {"date_order": "dmy"}, [0, 1, 2], None),
        (UNSETTLED, "row 2.*ambiguous", {"date_order": "mdy"}, [0, 31, 61], None),
        (YEAR_FIRST, "row 2.*ambiguous", {"date_order": "ymd"}, [0, 1, 2], None),
        (MARKS, "row 2.*'8.950' is ambiguous", {"decimal": ","}, [1, 2], [8950, 6600]),
        (MARKS, "row 2.*'8.950' is ambiguous", {"decimal": "."}, [1, 2], [8.95, 6.6]),
        ("when,I\n1,9000\n2,6500\n", "no column headed t", {"time": "when"}, [1, 2], None),
        ("week,I\n1,9000\n2,6500\n", "in weeks but.*days", {"time": "week"}, [1, 2], None),
        ("t (weeks),I\n1,9000\n2,6500\n", "in weeks", {"time": "t (weeks)"}, [1, 2], None),
        ("month,day,I\n1,31,9000\n2,1,6500\n", "day and month", {"time": "day"}, [1, 31], None),
        ("date,I\n03.04,90\n04.04,65\n", "row 2.*not a date", {"time": "date"}, [3.04, 4.04], None),
        ("t,I\n2001,9000\n2002,6500\n", "row 2.*long after", {"start": 2001}, [0, 1], None),
    ],
)  # fmt: skip
def test_what_is_ambiguous_names_the_option_that_settles_it(
    read, content, message, option, t, values
):
    with pytest.raises(ec.InputError, match=f"{message}.* {next(iter(option))}="):
        read(content)
    fitted = read(content, **option)
    assert fitted.t.tolist() == t
    assert values is None or fitted.observed["I"].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "10 March 2020,5\n", "row 7.*2020-03-10 is repeated from row 3: delete one"),
        ("Title\n\nt,I\n1,9\n\n1,8\n", "row 6.*repeated from row 4"),
        (PLAIN + "2020-02-30,5\n", "row 7, column 'date': '2020-02-30' is not a date"),
        ("date,I\n13/04/2020,9\n04/14/2020,8\n", "row 3.*no date in the order dmy"),
        (PLAIN + ",5\n", "row 7.*has no time"),
        (PLAIN + "2020-03-18,<5\n", "row 7, column 'I': '<5' is not a number"),
        (PLAIN + "2020-03-18,#DIV/0!\n", "row 7.*is not a number"),
        (PLAIN + "2020-03-18,1e999\n", "row 7.*must be finite"),
        ("t;I\n1;9,5\n2;8,5\n3;7.25\n", "row 4.*does not go with the decimal mark"),
        ("t,I\n1,1,200\n2,800\n", "row 2.*more cells than headings"),
        ("t,I,\n1,1,200\n2,800,\n", "row 2.*more cells than headings"),
        ("t,I,note\n1,1,200,\n2,800,\n", "row 2.*more cells than headings"),
        (PLAIN + "\ndate,R\n2020-03-20,7\n", "row 8.*a second table"),
        ('t,I\n1,"9\n2,8\n', "row 2.*never closed"),
        ("t,I,I\n1,9,9\n2,8,8\n", "two columns are headed 'I'"),
        ("t,cases\n1,9\n2,8\n", 'observe={"cases": "I"}'),
        ("t,I\n1,\n2,NA\n", "holds no numbers"),
        ("t,I\n", "no rows of data"),
        ("", "holds no table"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_faulty_file_is_refused_with_its_row_and_cause(read, content, message):
    with pytest.raises(ec.InputError, match=message):
        read(content)


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
@pytest.mark.parametrize(("cell", "cause"), [("-3", "is negative"), ("2.5", "is not a whole")])
def test_a_count_that_the_likelihood_cannot_take(read, likelihood, cell, cause):
    with pytest.raises(ec.InputError, match=f'row 2.*{cell} {cause}.*likelihood="normal"'):
        read(f"t,I\n3,{cell}\n1,9000\n2,6500\n", likelihood=likelihood)


def test_a_wrong_encoding_and_a_missing_file(read, tmp_path):
    with pytest.raises(ec.InputError, match="row 2: this is not utf-8"):
        read("t,I\n1,9 é\n".encode("cp1252"), encoding="utf-8")
    with pytest.raises(ec.InputError, match="cannot read"):
        ec.fit(DECAY, tmp_path / "absent.csv", ["k"])


def test_the_size_limits(read):
    with pytest.raises(ec.InputError, match="size limit of 20 MB"):
        read(b"1" * (20 * 10**6 + 1))
    with pytest.raises(ec.InputError, match="limit of 100,000 rows"):
        ec.fit(DECAY, {"t": np.arange(100_001), "I": np.ones(100_001)}, ["k"])


STAMPS = pd.to_datetime(DATES)


@pytest.mark.parametrize(
    "data",
    [
        {"date": DATES, "I": VALUES},
        {"Date": list(map(str, DATES)), "I": list(map(str, VALUES))},
        {"t": np.array(DATES, dtype="datetime64[D]"), "I": np.array(VALUES)},
        pd.DataFrame({"date": STAMPS, "I": VALUES}).iloc[::-1],
        pd.DataFrame({"I": VALUES}, index=STAMPS),
        pd.DataFrame({"I": VALUES}, index=STAMPS.tz_localize(dt.timezone(dt.timedelta(hours=9)))),
        pd.Series(VALUES, index=STAMPS.to_period("D"), name="I"),
    ],
)
def test_dicts_and_data_frames(data):
    assert_is_the_table(ec.fit(DECAY, data, ["k"], starts=1))


@pytest.mark.parametrize(
    "cells",
    [
        [9000, None, 4800],
        [9000, np.nan, 4800],
        pd.array([9000, None, 4800], dtype="Int64"),
        np.ma.masked_equal([9000, 0, 4800], 0),
    ],
)
def test_gaps_in_memory(cells):
    fitted = ec.fit(DECAY, {"t": [1, 2, 3], "I": cells}, ["k"], starts=1)
    np.testing.assert_array_equal(fitted.observed["I"], [9000, np.nan, 4800])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"t": [1, 2, 3], "I": [9, 8]}, "equal length"),
        ({"t": [1, 2], "I": [True, False]}, "index 0.*not a number"),
        ({"t": [1, 2], "I": [[9, 8], [7, 6]]}, "one value a row"),
        ({}, "data is empty"),
        ([1, 2], "must be a dict"),
    ],
)
def test_faulty_data_in_memory(data, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit(DECAY, data, ["k"])

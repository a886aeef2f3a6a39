"""Agencies' forms of one small epidemic, through `read_cases`."""

import datetime as dt
import gzip
import io
import os
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import epicore as ec
from epicore._casefile import selection

DAYS = pd.date_range("2020-03-10", periods=6)
NEW = {"North": [3, 5, 4, 9, 12, 20], "South": [1, 0, 2, 2, 7, 6]}
LONG = pd.DataFrame(
    [
        (day, place[0], place, new, total)
        for place, counts in NEW.items()
        for day, new, total in zip(DAYS, counts, np.cumsum(counts), strict=True)
    ],
    columns=["date", "code", "place", "new", "total"],
)
NORTH = {"where": {"place": "North"}}


@pytest.fixture(params=["whole", "streamed"])
def read(request, tmp_path, monkeypatch):
    """Also by the path of a large file, which is planned from a sample of its rows."""
    if request.param == "streamed":
        monkeypatch.setattr(selection, "_SAMPLE_CELLS", 0)
        monkeypatch.setattr(selection, "_LEAST_SAMPLE", 5)

    def call(content, **options):
        content = content.to_csv(index=False) if hasattr(content, "to_csv") else content
        (path := tmp_path / "cases").write_bytes(
            content.encode() if type(content) is str else content
        )
        return ec.read_cases(path, **options)

    return call


def dates(cases):
    return cases.dates.astype(str).tolist()


def assert_north(cases, column="new"):
    assert dates(cases) == DAYS.strftime("%Y-%m-%d").tolist()
    assert cases[column].tolist() == NEW["North"]


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name.replace("_", "."), text)
    return content.getvalue()


TEXT, CELLS = LONG.to_csv(index=False), [list(LONG), *LONG.to_numpy().tolist()]
FORMS = {
    "long": TEXT,
    "newest first": LONG[::-1],
    "clock times that drift": LONG.assign(date=LONG.date + pd.to_timedelta([18, 17, 9] * 4, "h")),
    "late in a time zone": LONG.assign(date=LONG.date.dt.strftime("%Y-%m-%dT23:00:00-05:00")),
    "year, month and day": LONG.assign(Year=2020, Month=3, Day=LONG.date.dt.day).drop(
        columns="date"
    ),
    "an index without a heading": LONG.rename(columns={"date": "when"}).to_csv(),
    "gzip": gzip.compress(TEXT.encode()),
    "zip": zipped(README_txt="About, this", data_csv=TEXT),
    "workbook": workbook(Notes=[["Source", "Ministry"]], Data=[["Daily report"], [], *CELLS]),
    "workbook in a zip": zipped(data_xlsx=workbook(Data=CELLS)),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_counts(read, content):
    assert_north(read(content, **NORTH))
    assert read(content, add=True)["new"].tolist() == np.add(*NEW.values()).tolist()
    cut = read(content, **NORTH, since="2020-03-12", until="2020-03-14", difference="total")
    assert cut["total"].tolist() == cut["new"].tolist() == NEW["North"][2:5]


@pytest.mark.parametrize("data", [LONG, LONG.set_index(["date", "place"]), LONG.to_dict("list")])
def test_data_in_memory(data):
    assert_north(ec.read_cases(data, **NORTH))


def test_an_open_file():
    for file in (io.StringIO(TEXT), io.BytesIO(TEXT.encode())):
        assert_north(ec.read_cases(file, **NORTH))


def test_dates_across_the_columns(read):
    wide = LONG.assign(date=LONG.date.dt.strftime("%m/%d/%y"), lat=1.5)
    wide = wide.pivot(index=["place", "lat"], columns="date", values="new").reset_index()
    assert_north(read(wide, **NORTH), "count")
    assert read(wide, add=True)["count"].sum() == LONG.new.sum()
    assert read(wide, by="place")["count"].T.tolist() == list(NEW.values())
    with pytest.raises(ec.InputError, match="column 'place'.*'North', 'South'.*add=True"):
        read(wide)


def test_several_places_name_their_column_and_all_its_values(read):
    content = LONG.sort_values("date")
    content.iloc[-1, 1:3] = "W", "West"
    with pytest.raises(ec.InputError, match="'place'.*'North', 'South', 'West'.*where=.*add=True"):
        read(content)


@pytest.mark.parametrize("wanted", ["north", ["North"], lambda text: text != "South"])
def test_ways_to_choose_rows(read, wanted):
    assert_north(read(TEXT, where={"Place": wanted}))


def test_codes_and_empty_cells_choose_rows(read):
    text = "date,fips,iso,n\n2020-03-01,06,NA,1\n2020-03-01,36,,2\n"
    for where, count in (
        ({"fips": 6}, 1),
        ({"iso": "NA"}, 1),
        ({"iso": ""}, 2),
        ({"iso": None}, 2),
    ):
        assert read(text, where=where)["n"].tolist() == [count]


def test_merged_cells_label_all_their_rows(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(Data=CELLS)))
    book.active.merge_cells("C2:C7")
    book.save(content := io.BytesIO())
    assert_north(read(content.getvalue(), **NORTH))


def test_a_workbook_has_no_thousands_marks(read):
    assert read(workbook(A=[["t", "x"], [1, 919], [2, 1.021]]))["x"].tolist() == [919, 1.021]


class TestDifferences:
    def test_the_first_total_is_a_gap_unless_it_is_zero(self, read):
        cases = read("t,a,b\n1,1024,0\n2,1030,4\n", difference=["a", "b"])
        np.testing.assert_array_equal([cases["a"], cases["b"]], [[np.nan, 6], [0, 4]])
        assert "'a' has no value on t = 1" in cases.notes[0]

    def test_no_case_is_lost_in_a_gap(self, read):
        np.testing.assert_array_equal(
            read("t,a\n1,0\n2,\n3,9\n", difference="a")["a"], [0, np.nan, 9]
        )

    def test_a_place_that_misses_a_report_makes_no_dip(self, read):
        with pytest.warns(ec.EpicoreWarning, match="At 1 of the times.*absent"):
            cases = read(LONG.drop(index=2), add=True, difference="total")
        assert cases["total"][1:].tolist() == [5, 2, 4 + 9 + 2, 19, 26]

    def test_corrections(self, read):
        text = "date,a\n2020-05-24,0\n2020-05-25,10\n2020-05-26,7\n2020-05-27,9\n"
        with pytest.warns(ec.EpicoreWarning, match="-3 on 2020-05-26.*kept"):
            assert read(text, difference="a")["a"].tolist() == [0, 10, -3, 2]
        assert read(text, difference="a", corrections="keep")["a"].sum() == 9
        as_gap = read(text, difference="a", corrections="gap")
        assert np.isnan(as_gap["a"][2]) and "now gaps" in as_gap.notes[0]


class TestWeeks:
    @pytest.mark.parametrize(
        ("text", "system", "first"),
        [
            ("week,n\n2014-W52,1\n2014-W53,2\n2015-W01,3\n", "MMWR", "2014-12-27"),
            ("week,n\n2015-W52,1\n2015-W53,2\n2016-W01,3\n", "ISO", "2015-12-27"),
            ("week,n\n2015-W51,1\n2015-W52,2\n2016-W01,3\n", "MMWR", "2015-12-26"),
            ("year,week,n\n2019,52,1\n2020,1,2\n2020,2,3\n", "ISO", "2019-12-29"),
            ("MMWR Year,MMWR Week,n\n2019,52,1\n2020,1,2\n2020,2,3\n", "MMWR", "2019-12-28"),
            ("year,week,n\n2019.0,52.0,1\n2020.0,1.0,2\n2020.0,2.0,3\n", "ISO", "2019-12-29"),
            ("epiweek,n\n201952,1\n202001,2\n202002,3\n", "ISO", "2019-12-29"),
            ("year_week,n\n2020-02,3\n2020-01,2\n2019-52,1\n", "ISO", "2019-12-29"),
        ],
    )
    def test_they_are_dated_by_their_last_day(self, read, text, system, first):
        cases = read(text)
        assert cases.dates.tolist() == [
            dt.date.fromisoformat(first) + dt.timedelta(7 * i) for i in range(3)
        ]
        assert cases["n"].tolist() == [1, 2, 3] and f"as {system} weeks" in cases.notes[0]

    def test_iso_weeks_are_those_of_the_standard_library(self):
        sundays = [dt.date(1999, 1, 3) + dt.timedelta(7 * i) for i in range(1600)]
        years, weeks, _ = zip(*(day.isocalendar() for day in sundays), strict=True)
        data = {"Jahr": years, "Woche": weeks, "n": range(1600)}
        assert ec.read_cases(data, time=["Jahr", "Woche"]).dates.tolist() == sundays

    def test_a_window_of_weeks_or_months(self, read):
        text = "year,week,n\n" + "".join(f"2020,{week},{week}\n" for week in range(1, 20))
        assert read(text, since="2020-W03", until="2020-W05", weeks="mmwr")["n"].tolist() == [
            3,
            4,
            5,
        ]
        assert read(text, since="2020-02", until="2020-02")["n"].tolist() == [5, 6, 7, 8]


class TestLineLists:
    ONSETS = DAYS.repeat(NEW["South"])
    CASES = pd.DataFrame({"id": range(18), "onset": ONSETS, "age": ["5-9", "10-14"] * 9})

    def test_by_day_with_zeros(self, read):
        for cases in (
            read(self.CASES[::-1], count="day"),
            read(self.CASES[["onset"]], count="day"),
        ):
            assert cases["count"].tolist() == NEW["South"]
        assert ec.read_cases(self.CASES, count="day", since="2020-03-08")["count"][:3].tolist() == [
            0,
            0,
            1,
        ]

    def test_by_week_and_age(self, read):
        cases = read(self.CASES, count="week", by="age")
        assert (dates(cases), cases.labels) == (["2020-03-15"], ("5-9", "10-14"))
        assert cases["count"].tolist() == [[9, 9]]
        with pytest.warns(ec.EpicoreWarning, match="week to 2020-03-21 may be incomplete"):
            assert read(self.CASES, count="week", weeks="mmwr")["count"].tolist() == [12, 6]

    def test_cases_without_a_date(self, read):
        with pytest.warns(ec.EpicoreWarning, match="2 of 20 rows have no date"):
            cases = read(self.CASES.to_csv(index=False) + "18,,5-9\n19,unknown,5-9\n", count="day")
        assert cases["count"].sum() == 18

    def test_it_is_advised(self):
        with pytest.raises(ec.InputError, match='count="day"'):
            ec.read_cases(self.CASES)


def test_marks_for_missing_values(read):
    text = "t,a,b\n1,X,<5\n2,7,8\n3,9,-999\n4,9,12\n"
    cases = read(text)
    np.testing.assert_array_equal(cases["a"], [np.nan, 7, 9, 9])
    with pytest.raises(ec.InputError, match="row 2, column 'b': '<5'.*missing="):
        cases["b"]
    np.testing.assert_array_equal(read(text, missing=["<5", -999])["b"], [np.nan, 8, np.nan, 12])


def test_two_reports_a_day_keep_their_hours(read):
    cases = read("date,n\n2020-03-01 06:00,1\n2020-03-01 18:00,2\n")
    assert dates(cases) == ["2020-03-01T06:00:00", "2020-03-01T18:00:00"]


def test_its_table_reads_back(read, tmp_path):
    read(TEXT, **NORTH).to_csv(tmp_path / "tidy.csv")
    assert_north(ec.read_cases(tmp_path / "tidy.csv"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TEXT, {"where": {"place": ["North", "Soth"]}}, "'Soth'.*did you mean 'South'"),
        (TEXT, {"where": {"region": "North"}}, "unknown column 'region'"),
        (TEXT, {**NORTH, "since": "2021-01-01"}, "run from 2020-03-10 to 2020-03-15"),
        (TEXT, {**NORTH, "since": 3}, "since must be a date"),
        (TEXT, {**NORTH, "difference": "totl"}, "did you mean 'total'"),
        (TEXT, {**NORTH, "difference": "code"}, "'N' is not a number"),
        (TEXT, {**NORTH, "sheet": "A"}, "no sheets"),
        (TEXT.replace("South", "Total"), {"add": True}, "'Total'.*added to its own parts"),
        (TEXT + "2020-03-16,K,Korea, South,4,4\n", NORTH, "row 14.*more cells"),
        (TEXT.partition("\n")[2], {}, "no header"),
        ("onset,report,n\n2020-03-01,2020-03-04,1\n", {}, "'onset', 'report'.*time=\"onset\""),
        ("week,n\n2019-W53,1\n", {}, "2019 has no ISO or MMWR week 53"),
        (workbook(A=CELLS, B=CELLS), {}, 'several sheets.*sheet="A"'),
        (zipped(a_csv=TEXT, b_csv=TEXT), {}, 'several files.*sheet="a.csv"'),
        (gzip.compress(TEXT.encode())[:-9], {}, "cut short"),
        (workbook(A=CELLS)[:-30], {}, "cut short"),
        ("season,week,n\n2019-20,51,1\n2019-20,52,2\n2019-20,1,3\n", {}, "row 4.*start again"),
        ("land,2020-03-01,2020-03-02,2020-03-03*\nX,1,2,3\n", {}, "'2020-03-03\\*' is no date"),
        ("date,n\n12/29/68,1\n1/5/69,2\n", {}, "four digits"),
        ("date,n\n2020-03-01,1\nNA,2\n", {}, 'lambda text: text != "NA"'),
        ("<!DOCTYPE html>\n<html>", {}, "web page"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ec.InputError, match=message):
        read(content, **options)


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr("epicore._casefile.source.MAX_BYTES", 10**6)
    with pytest.raises(ec.InputError, match="size limit of 1 MB"):
        read(gzip.compress(b"t,n\n" + b"1,1\n" * 10**6))


def test_memory_follows_the_rows_that_are_kept(tmp_path):
    days = np.datetime64("2020-01-01") + np.arange(400)
    with open(path := tmp_path / "world.csv", "w") as file:
        print("date,country,cases,remark", file=file)
        for place in range(500):
            file.writelines(f"{day},land {place},{place},{'x' * 80}\n" for day in days.astype(str))
    tracemalloc.start()
    try:
        cases = ec.read_cases(path, where={"country": "land 321"})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert cases["cases"].tolist() == [321] * 400
    assert peak < path.stat().st_size / 3


NEW_YORK = {"where": {"state": "New York"}, "since": "2020-03-15", "until": "2020-04-30"}


@pytest.mark.parametrize(
    ("name", "options", "column", "rows", "total"),
    [
        ("nyt_us_states.csv", NEW_YORK | {"difference": ["cases"]}, "cases", 47, 309_086),
        ("italy_dpc_national.csv", {"until": "2020-05-03"}, "nuovi_positivi", 70, 210_709),
        (
            "jhu_confirmed_global.csv",
            {
                "where": {"Country/Region": "Australia"},
                "add": True,
                "since": "2020-05-31",
                "until": "2020-05-31",
            },
            "count",
            1,
            7_202,
        ),
        ("who_global.csv", {"where": {"Country": "Morocco"}}, "New_cases", 116, 10_907),
        (
            "ecdc_worldwide.xlsx",
            {"where": {"countriesAndTerritories": "Italy"}},
            "cases",
            93,
            105_792,
        ),
        ("cdc_ilinet.csv", {"since": "2020-W40", "until": "2021-W20"}, "ILITOTAL", 34, 629_322),
        (
            "singapore_weekly.csv",
            {"where": {"disease": "Dengue Fever"}},
            "count_of_cases",
            574,
            164_023,
        ),
    ],
)
def test_published_files_to_the_sums_that_pandas_gives(name, options, column, rows, total):
    path = Path(os.environ.get("EPICORE_CASE_DATA", ""), "surveillance", name)
    if not path.exists():
        pytest.skip("EPICORE_CASE_DATA names no folder with this file")
    cases = ec.read_cases(path, **options)
    assert (len(cases.dates), cases[column].sum()) == (rows, total)


class TestSums:
    """Of 30 places, known by numbers, which miss some reports."""

    RANDOM = np.random.default_rng(1)
    TOTALS = pd.DataFrame(
        RANDOM.poisson(5, (60, 30)).cumsum(axis=0),
        pd.date_range("2020-01-01", periods=60, name="date"),
    )
    TOTALS.iloc[1:-1] = TOTALS.iloc[1:-1].mask(RANDOM.random((58, 30)) < 0.2)
    ROWS = TOTALS.rename_axis(columns="fips").stack().dropna().rename("cases").reset_index()

    @pytest.mark.parametrize("order", [["date", "fips"], ["fips", "date"]])
    def test_late_differences_are_those_of_pandas(self, read, order):
        options = {"add": True, "difference": "cases", "columns": "cases", "since": "2020-02-10"}
        with pytest.warns(ec.EpicoreWarning, match="absent"):
            cases = read(self.ROWS.sort_values(order), **options)
        assert cases["cases"].tolist() == self.TOTALS.ffill().sum(axis=1).diff()[40:].tolist()

    def test_a_label_without_a_row_is_zero(self, read):
        with pytest.warns(ec.EpicoreWarning, match="absent"):
            assert read(LONG.drop(index=7), by="place", add=True)["new"][1].tolist() == [5, 0]
        assert np.isnan(read(LONG.drop(index=7), by="place")["new"][1, 1])

    def test_a_total_by_any_name(self, read):
        whole = LONG.groupby("date", as_index=False).sum().assign(place="Brasil", code="B")
        with pytest.warns(ec.EpicoreWarning, match="'Brasil'.*everybody twice"):
            read(pd.concat([LONG, whole]), add=True)

    def test_a_copied_row(self, read):
        with pytest.warns(ec.EpicoreWarning, match="1 of the rows have the time and the place"):
            read(pd.concat([LONG, LONG[3:4]]), add=True)


@pytest.mark.parametrize(
    "text",
    [
        "jour;n;T\n2019-12-29;1;30\n2020-01-05;2;10\n2020-01-12;3;20\n",
        "Week,Week ending,n\n52,2019-12-29,1\n1,2020-01-05,2\n2,2020-01-12,3\n",
        "date,n\n1577577600000,1\n1578182400000,2\n1578787200000,3\n",
    ],
)
def test_dates_win_over_numbers_that_are_no_times(read, text):
    assert dates(read(text)) == ["2019-12-29", "2020-01-05", "2020-01-12"]
    model = ec.Equations({"n": 1}, {"a": 1}, equations={"n": "a"}, time_unit="day")
    assert ec.fit(model, io.StringIO(text), ["a"]).params["a"] == pytest.approx(1 / 7)


def test_a_header_of_two_rows(read):
    rows = [
        ["Date", "Cases", None, "Deaths", None],
        [None, *["Male", "Female"] * 2],
        [DAYS[0], 1, 2, 3, 4],
    ]
    for content in (workbook(A=rows), pd.DataFrame(rows).to_csv(index=False, header=False)):
        cases = read(content)
        assert cases.columns == ("Cases Male", "Cases Female", "Deaths Male", "Deaths Female")
        assert cases["Deaths Female"].tolist() == [4]


def test_dated_moves_weeks_and_months(read):
    assert dates(read("week,n\n2020-W10,1\n", dated="start")) == ["2020-03-02"]
    assert dates(read("month,n\n202002,1\n", dated="end")) == ["2020-02-29"]
    assert dates(read("start date\n2020-03-08\n", count="week", dated="start")) == ["2020-03-02"]

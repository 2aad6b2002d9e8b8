import csv
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from wpaircomp.errors import InputError
from wpaircomp.files.cells import text_cell
from wpaircomp.files.tables import read_table

NAN = np.nan
HEADER = "time,station,temp,pres\n"
ROWS = [
    "2024-03-01 09:00,s2,0.5,1023.9\n",
    "2024-03-01 09:00,s10,-1.75,1018.25\n",
    "2024-03-14 13:00,s2,NA,1020\n",
    "2024-03-14 13:00,s10,2.125,\n",
]
LONG = HEADER + "".join(ROWS)
VALUES = [[[0.5, 1023.9], [-1.75, 1018.25]], [[NAN, 1020], [2.125, NAN]]]
EUROPEAN = LONG.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "readings.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def each_line(change):
    return "".join(change(line) + "\n" for line in LONG.splitlines())


def test_a_long_table(read):
    table = read(LONG)
    assert (table.time_label, table.times) == ("time", ("2024-03-01 09:00", "2024-03-14 13:00"))
    assert (table.sensors, table.quantities) == (("s2", "s10"), ("temp", "pres"))
    np.testing.assert_array_equal(table.values, VALUES)


def test_a_wide_table_keeps_its_column_order(read):
    table = read("Round,b,a\n10,1,2\n9,3,\n")
    assert (table.time_label, table.times) == ("Round", ("9", "10"))
    assert (table.sensors, table.quantities) == (("b", "a"), ("value",))
    np.testing.assert_array_equal(table.values, [[[3], [NAN]], [[1], [2]]])


SAVED = {
    "semicolons": LONG.replace(",", ";"),
    "tabs": LONG.replace(",", "\t"),
    "bars": LONG.replace(",", " | "),
    "aligned with spaces": LONG.replace(" ", "T").replace(",\n", ",nan\n").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "thousands points": EUROPEAN.replace(";10", ";1.0"),
    "thousands spaces": EUROPEAN.replace(";10", ";1\xa00"),
    "thousands commas": LONG.replace(",", "\t").replace("\t10", "\t1,0"),
    "typographic minus": LONG.replace("-1.75", "\u22121.75"),
    "excel unicode text": LONG.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Roof, March 2024\n\n" + LONG,
    "padded title": "Roof;;;\n;;;\n" + EUROPEAN + ";;;\n",
    "export details": "Exported,2024-04-01\nRate,10\n2024-04-01\n" + LONG,
    "comments": "# logger 2, roof\n# " + LONG + "# end\n",
    "units": HEADER + ",,°C,hPa\n" + "".join(ROWS),
    "group names": ",,air,air\n" + LONG,
    "closing note": LONG + "\nSource: the roof\n",
    "empty rows": LONG.replace("\n", "\n\n,,,\n"),
    "spacing and case": each_line(lambda line: line.replace(",", " , ")).replace("station", "STATION"),
    "trailing separator": each_line(lambda line: line + ","),
    "empty first column": each_line(lambda line: "," + line),
    "row index": "," + HEADER + "".join(f"{index},{row}" for index, row in enumerate(ROWS)),
    "remarks": each_line(lambda line: line + (",remarks" if line.startswith("time") else ",checked")),
    "sensor before time": each_line(lambda line: "{1},{0},{2}".format(*line.split(",", 2))),
    "sensor last": each_line(lambda line: "{0},{2},{3},{1}".format(*line.split(","))),
    "date and time apart": "date," + LONG.replace(" ", ","),
    "unsorted": HEADER + "".join(ROWS[::-1]),
    "joined files": HEADER + "".join(ROWS[:3]) + "\ufeff" + HEADER + "".join(ROWS[2:]),
    "one quantity a row": LONG.replace("0.5,1023.9", "0.5,\n2024-03-01T09:00:00,s2,,1023.9"),
    **{f"gap {gap}": LONG.replace("NA", gap) for gap in ("", "n/a", "#N/A", "NaN", "null", "None", "-", "?")},
}


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them(read, form):
    table = read(SAVED[form])
    assert (table.sensors, table.quantities) == (("s2", "s10"), ("temp", "pres"))
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    "times",
    [
        ("31.12.2023", "2.1.2024", "01.02.2024"),
        ("31/12/2023", "02/01/2024", "01/02/2024"),
        ("12/31/23", "1/2/24", "2/1/24"),
        ("01/02/2024", "01/03/2024", "01/04/2024"),
        ("2023/12/31", "2024/1/2", "2024/01/10"),
        ("31 Dec 2023", "January 2nd, 2024", "Thu 01-Feb-24"),
        ("1/31/2024 12:30 AM", "1/31/2024 9:00 AM", "1/31/2024 12:15 PM"),
        ("2024-10-27T02:30:00+02:00", "2024-10-27T02:15:00+01:00", "2024-10-27T01:20:00Z"),
        ("20240131T0900", "2024-01-31 09:00:00.5", "2024-01-31 24:00"),
        ("9:05", "10:00", "10:00:30"),
        ("-1", "9,5", "1e1"),
        ("1700000000000000001", "1700000000000000002", "1700000000000000003"),
    ],
)
def test_times_are_sorted_and_keep_their_spelling(read, times):
    table = read("when;a\n" + "".join(f"{times[index]};{index}\n" for index in (1, 2, 0)))
    assert table.times == times
    assert table.values.ravel().tolist() == [0, 1, 2]


def test_labels_that_are_not_times_keep_their_order(read):
    assert read("Survey\nphase,a,b\nnoon,1,2\ndusk,3,4\ndawn,5,6\n").times == ("noon", "dusk", "dawn")


@pytest.mark.parametrize(
    ("content", "layout", "sensors", "values"),
    [
        ("t,unit,v\n0,10,1\n0,2,2\n1,2,4\n1,10,3\n", None, ("2", "10"), [[2, 1], [4, 3]]),
        ("t,unit,v\n0,1.0,1\n0,2.0,2\n1,1.0,3\n1,2.0,4\n", None, ("1", "2"), [[1, 2], [3, 4]]),
        ("t,Sensor ID,v\n0,7,1\n1,7,2\n", None, ("7",), [[1], [2]]),
        ("sensor,time,v\n1,0,5\n2,0,6\n", None, ("1", "2"), [[5, 6]]),
        ("t,unit,v\n0,7,1\n1,7,2\n", None, ("unit", "v"), [[7, 1], [7, 2]]),
        ("t,unit,v\n0,7,1\n1,7,2\n", "long", ("7",), [[1], [2]]),
        ("t,node,v\n0,7,1\n1,7,2\n", "wide", ("node", "v"), [[7, 1], [7, 2]]),
        ("t,v,node\n0,1,7\n1,2,7\n", "wide", ("v", "node"), [[1, 7], [2, 7]]),
        ("t,sensor\n0,7\n1,8\n", None, ("sensor",), [[7], [8]]),
        ("t,1,2\n0,5,6\n1,7,8\n", None, ("1", "2"), [[5, 6], [7, 8]]),
        (",0,1\n0,5,6\n1,7,8\n", None, ("0", "1"), [[5, 6], [7, 8]]),
        ("t,a,b\n0,NA,6\n1,,8\n", None, ("a", "b"), [[NAN, 6], [NAN, 8]]),
        ("t,a,b\n0,,\n1,1,2\n", None, ("a", "b"), [[NAN, NAN], [1, 2]]),
        ("t,s,v\n0,a,NA\n1,a,2\n", None, ("a",), [[NAN], [2]]),
        ("t,s,v\n0,NA,1\n0,EU,2\n", None, ("EU", "NA"), [[2, 1]]),
    ],
)
def test_layouts(read, content, layout, sensors, values):
    table = read(content, layout=layout)
    assert table.sensors == sensors
    np.testing.assert_array_equal(table.values[..., 0], values)


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("t,a\n0,1.234\n", 1.234),
        ("t;a\n0;1,234\n", 1.234),
        ("t;a\n0;1.234\n1;2,5\n", 1234),
        ("t;a\n0;1.234\n1;2.5\n", 1.234),
        ("t;a;b\n0;1.234;0.125\n", 1.234),
        ('t,a\n0,"1,234"\n1,2.5\n', 1234),
    ],
)
def test_three_digits_after_a_mark_follow_the_rest_of_the_file(read, content, value):
    assert read(content).values[0, 0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG + "2024-03-01 09:00,s2,9,\n", "line 6: a second reading of 'temp' from sensor 's2'.* line 2"),
        ("t,a,b\n0,1,2\n1,3,4\n1,5,4\n", "line 4: a second reading of 'a'.* line 3.*data.layout"),
        ("t;a\n0;1.234\n", "line 2: '1.234' in column 'a' is ambiguous"),
        ("t\ta\n0\t7\n1\t1,234\n", "line 3: '1,234' in column 'a' is ambiguous"),
        ("t,a\n02/03/2024,1\n01/04/2024,2\n03/01/2024,3\n01/02/2024,4\n", "line .*day or month comes first"),
        ("t,a\n13/01/2024,1\n01/14/2024,2\n", "line 3: .*different orders"),
        ("t,a\n2024-01-01 09:00,1\n2024-01-01 10:00Z,2\n", "line 3: .*write all times alike"),
        (LONG + "Total,,1,2\n", "line 6: 'Total' is not a time"),
        (LONG + "2024-02-30 09:00,s2,1,2\n", "line 6: '2024-02-30 09:00' is not a time"),
        (LONG + ",s2,1,2\n", "line 6: the time is missing"),
        (LONG.replace("s10,2", ",2"), "line 5: the sensor's name"),
        (LONG.replace("0.5", "inf"), "line 2: 'inf' in column 'temp' is not a finite number"),
        (LONG.replace("0.5", "1e999"), "line 2: '1e999'"),
        (LONG.replace("0.5", "1_0"), "line 2: '1_0'"),
        ("t,a,b\n0,1,2 V\n1,2,3 mV\n", "line 3: '3 mV' in column 'b' is not in V"),
        (LONG.replace("0.5", "0,5"), "line 2: 5 cells"),
        (LONG.replace("2.125", "2,125"), "line 5: 5 cells"),
        (LONG.replace("0.5,", ""), "line 2: 3 cells, but the header on line 1 has 4"),
        (LONG.replace("s10,-", '"s10,-'), "line 3: a quotation mark is left open"),
        (LONG.replace("pres", "temp"), "line 1: 2 columns are named 'temp'"),
        ("t,,b\n0,1,2\n", "line 1: the column after 't' has readings but no name"),
        ("".join(ROWS), "line 1: the readings start without a header"),
        (HEADER, "line 1: there are no readings"),
        ("value\n1\n2\n", "line 1: there is only one column"),
        ("t,a\n0,NA\n", "every reading is missing"),
        (" \n", "the file is empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected workbook"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx workbook"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_by_line(read, content, message):
    with pytest.raises(InputError, match=f"readings.csv.*{message}"):
        read(content)


@pytest.mark.slow
@settings(max_examples=150, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([*',,;\n\n\t "#.-:01a', "time", "sensor", "NA", "1/2/2024"]), max_size=30))
def test_any_text_gives_a_consistent_table_or_an_input_error(read, pieces):
    try:
        table = read("".join(pieces))
    except InputError as error:
        assert "readings.csv" in str(error)
    else:
        assert table.values.shape == (len(table.times), len(table.sensors), len(table.quantities))
        assert np.isfinite(table.values).any()


def test_the_limit_on_sensors(read):
    def wide(count):
        return "t," + ",".join(f"s{index}" for index in range(count)) + "\n0" + ",1" * count

    assert len(read(wide(256)).sensors) == 256
    with pytest.raises(InputError, match="257 sensors is more than the limit of 256"):
        read(wide(257))
    with pytest.raises(InputError, match="line 1: there are 5001 columns"):
        read(wide(5000))


def test_too_many_cells_are_refused_before_they_are_parsed(read):
    content = b"t,a,b,c\n" + b"1,2,3,4\n" * 1_000_001
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 4,000,000 cells"):
        read(content)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5 * len(content)


@pytest.mark.slow
def test_a_small_file_cannot_ask_for_a_huge_array(read):
    with pytest.raises(InputError, match="16000 times, 256 sensors"):
        read("t,sensor,v\n" + "".join(f"{row},s{row % 256},1\n" for row in range(16000)))


@pytest.fixture
def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the roof"])
    sheet = book.create_sheet("readings")
    sheet.append([None, "Roof"])
    sheet.append([])
    sheet.append([None, *HEADER.strip().split(",")])
    sheet.append([None, datetime(2024, 3, 14, 13), 10, 2.125, "#N/A"])
    sheet.append([None, datetime(2024, 3, 14, 13), 2, None, 1020])
    sheet.append([None, datetime(2024, 3, 1, 9), 2, "0,5", 1023.9])
    sheet.append([None, datetime(2024, 3, 1, 9), 10, -1.75, 1018.25])
    return book


def test_a_workbook(workbook, tmp_path):
    workbook.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx")
    assert (table.times, table.sensors) == (("2024-03-01 09:00", "2024-03-14 13:00"), ("2", "10"))
    np.testing.assert_array_equal(table.values, VALUES)


def test_a_formula_without_a_result_is_not_a_gap(workbook, tmp_path):
    workbook["readings"]["D5"] = "=1+1"
    workbook.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="line 5: the formula in D5 has no stored result"):
        read_table(tmp_path / "book.xlsx")


def test_two_sheets_of_numbers_are_ambiguous(workbook, tmp_path):
    workbook.copy_worksheet(workbook["readings"])
    workbook.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="'readings', 'readings Copy' all hold numbers"):
        read_table(tmp_path / "book.xlsx")


@pytest.mark.slow
def test_a_workbook_is_measured_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(65 * 2**20))
    with pytest.raises(InputError, match="unpacks to 65 MiB"):
        read_table(tmp_path / "book.xlsx")


def test_real_readings_agree_with_the_csv_module(shared_data):
    table = read_table(shared_data / "air_quality.csv")
    assert table.values.shape == (336, 12, 4)
    with (shared_data / "air_quality.csv").open(newline="") as stream:
        rows = list(csv.reader(stream))[1:]
    found = [table.values[table.times.index(row[0]), table.sensors.index(row[1])] for row in rows]
    np.testing.assert_array_equal(found, [[float(x.replace("NA", "nan")) for x in row[2:]] for row in rows])


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", " =1", "-1e3*A1"])
def test_a_formula_stays_text(text):
    assert text_cell(text) == "'" + text


@pytest.mark.parametrize("text", ["PM2.5", "<script>", "2024-03-01 09:00", "-1.5", "-2,5", "+3", "-1e-3", ""])
def test_ordinary_text_is_unchanged(text):
    assert text_cell(text) == text


@pytest.mark.parametrize(
    ("text", "doubted"),
    [
        ("a,b,c\n0.5,0.7,0.1\n0.2,0.3,0.9\n0.4,0.1,0.2\n", True),
        ("hour,b,c\n1,0.7,0.1\n2,0.3,0.9\n3,0.1,0.2\n", False),
        ("time,b,c\n5,0.7,0.1\n2,0.3,0.9\n4,0.1,0.2\n", False),
    ],
)
def test_a_first_column_that_looks_like_readings_is_pointed_out(read, caplog, text, doubted):
    assert read(text).sensors == ("b", "c")
    assert ("is taken for the time" in caplog.text) == doubted


@pytest.mark.parametrize("twin", ["DOOR", "door.", "\uff44\uff4f\uff4f\uff52"])
def test_sensors_whose_names_only_look_alike_are_pointed_out(read, caplog, twin):
    assert len(read(f"time,sensor,x\n1,door,1\n1,far,2\n2,{twin},3\n").sensors) == 3
    assert caplog.text.count("are taken for two sensors") == 1

"""Markers of gaps, columns of units, and other things in a table that are no readings."""

import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.tables import read_table


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"{name}.csv" for name in "xy"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8")
        return read_table(paths, **options)

    return read


@pytest.mark.parametrize(
    ("others", "number", "is_gap"),
    [
        ((10, 30), -999.0, True),
        ((0, 1100), -999, True),
        ((-12.5, 8), -9999.9, True),
        ((-3, 25), -99.9, True),
        ((1010, 1020), 99999, True),
        ((3, 12), 999.9, True),
        ((1001, 1002), 999, False),  # a pressure
        ((-60, -85), -99, False),  # a signal's strength
        ((5, 12), 99.9, False),
    ],
)
def test_nines_far_outside_the_other_values_are_gaps(read, others, number, is_gap):
    table = read("time,a,b\n0,{},{}\n1,{},{}\n".format(*others, others[0], number))
    np.testing.assert_array_equal(table.values[1, :, 0], [others[0], np.nan if is_gap else number])
    assert sum(f"missing readings: {number:g} in 'value' (1" in text for text in table.warnings) == is_gap
    assert is_gap or not table.warnings


def column(values):
    return "time,site,x\n" + "".join(f"{time},a,{value}\n" for time, value in enumerate(values))


def test_a_stray_hides_no_marker_and_is_warned_of(read):
    table = read(column([*range(10, 22), -999, -999, -998, 9999]))
    np.testing.assert_array_equal(table.values.ravel(), [*range(10, 22), np.nan, np.nan, -998, np.nan])
    taken, kept = table.warnings
    assert "-999 in 'x' (2 times), 9999 in" in taken and "kept as readings: -998 in 'x' (1 time)." in kept
    assert read(column([10, 11, 12, -999, -998]), missing=[-999, -998]).warnings == ()


@pytest.mark.parametrize(
    ("values", "doubted"),
    [
        ([*range(10, 22), -999, -998], "-999 in 'x' (1 time), -998 in"),
        ([*range(10, 30), 60, 250, 999], "999 in"),
        ([*range(1000, 1020), -998], "-998 in"),
        ([*range(10, 22), 65535], "65535 in"),
        ([*range(10, 22), 400], None),  # a spike, which no marker is as small as
        ([*[999] * 9, 1001, 1002], None),
        ([*range(500, 5000, 300), -100], None),  # a net power
        ([2**power for power in range(30)], None),  # a long tail with no gap
    ],
)
def test_what_is_kept_far_from_the_bulk_gets_a_warning(read, values, doubted):
    table = read(column(values))
    assert table.values.ravel().tolist() == values
    assert [f"kept as readings: {doubted}" in text for text in table.warnings] == [True] * bool(doubted)
    assert read(column(values), missing="none").warnings == ()


def test_each_quantity_is_judged_alone_and_before_any_mean(read):
    rows = "0,a,hpa,999\n0,a,wind,4\n1,a,hpa,1001\n1,a,wind,999\n"
    table = read("time,site,parameter,value\n" + rows, every="2s")
    assert table.values.ravel().tolist() == [1000, 4]


def test_the_user_overrules_the_markers(read):
    text = "time,a,b,c\n0,-999,0,5\n"
    assert read(text, missing="none").values.ravel().tolist() == [-999, 0, 5]
    named = read(text, missing=[0])
    np.testing.assert_array_equal(named.values.ravel(), [-999, np.nan, 5])
    assert "Taken for missing: 0 in 'value'" in named.description
    assert "kept as readings: -999" in named.warnings[0]


UNITS = "time,site,parameter,value,unit\n"
OZONE = "0,a,o3,0.03,ppm\n0,b,o3,60,µg/m³\n"


def test_a_quantity_in_unlike_units_is_refused(read):
    table = read(UNITS + OZONE + "0,a,pm25,10,µg/m³\n0,b,pm25,20,ug/m^3\n0,c,pm25,,mg/m3\n")
    assert table.quantities == ("pm25",) and np.nanmean(table.values) == 15
    assert "'o3' is given in 'ppm' (x.csv, line 2) and in 'µg/m³' (x.csv, line 3)" in table.warnings[0]


@pytest.mark.parametrize(
    "contents",
    [
        [UNITS + OZONE],
        ["time,site,o3,Units\n0,a,0.03,ppm\n0,b,60,µg/m³\n"],
        ["time,site,o3_unit,o3\n0,a,ppm,0.03\n0,b,µg/m³,60\n"],
        ["time,o3,unit\n0,0.03,ppm\n", "time,o3,unit\n0,60,µg/m³\n"],
    ],
)
def test_with_no_other_quantity_so_is_the_table(read, contents):
    with pytest.raises(InputError, match=r"is given in 'ppm' .* and in 'µg/m³'"):
        read(*contents)


@pytest.mark.parametrize("name", ["value", "pm25"])
def test_a_station_that_moves_has_no_more_quantities(read, name):
    text = f"time,site,{name},lat,lon\n0,a,10,50.1,4.2\n0,b,20,50.3,4.1\n1,a,11,50.2,4.3\n1,b,21,50.3,4.1\n"
    assert read(text).values.mean(axis=1).tolist() == [[15], [16]]
    assert read(text, columns=["lat"]).quantities == ("lat",)


@pytest.mark.parametrize("text", ['{"a":1,"b":2}\n{"a":3,"b":4}\n', '[\n  {\n  "a": 1}]', "[[0,1],[1,2]]"])
def test_json_is_named(read, text):
    with pytest.raises(InputError, match=r"this is JSON.*make a CSV file"):
        read(text)


@pytest.mark.parametrize(
    "above", ['690150,"A PLACE",CA,-8.0,34.3,-116.2,626', "690150,34.3,-116.2,626", "[Data]"]
)
def test_numbers_above_the_header_are_no_readings(read, above):
    header = "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),DNI (W/m^2)"
    table = read(f"{above}\n{header}\n01/31/1988,23:00,1,3\n01/31/1988,24:00,2,6\n")
    assert table.sensors == ("GHI (W/m^2)", "DNI (W/m^2)")
    assert table.values[..., 0].tolist() == [[1, 3], [2, 6]]


def test_words_among_readings_do_not_become_their_header(read):
    with pytest.raises(InputError, match="line 1: the readings start without a header"):
        read("0,1,3\nlogger,was,restarted\n1,2,6\n")

"""Cells such as 1:10 or 01.02.03, which may be times or the names of sensors."""

import shlex

import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.tables import read_table

TIMES = {
    "stamps": ("2023-02-14 08:00", "2023-02-14 08:10"),
    "days": ("2023-02-14", "2023-02-15"),
    "short days": ("14.02.23", "15.02.23"),
    "compact days": ("20230214", "20230215"),
    "clocks": ("08:00", "09:00"),
    "numbers": ("0", "1"),
    "labels": ("dawn", "noon"),
}
NAMES = [("1:10", "1:11"), ("01.02.03", "01.02.04"), ("1.1.10", "1.1.11"), ("1:10",), ("01.02.03",)]


@pytest.fixture
def write(tmp_path):
    def write(header, ones, others):
        """A row for each pair, whose reading is 10 i + j + 0.5."""
        rows = (f"{a},{b},{10 * i + j}.5\n" for i, a in enumerate(ones) for j, b in enumerate(others))
        (path := tmp_path / "table.csv").write_text(f"{header},v\n{''.join(rows)}", encoding="utf-8")
        return path

    return write


def assert_long(table, times, sensors):
    assert (table.times, table.sensors, table.quantities) == (times, sensors, ("v",))
    assert table.values[..., 0].tolist() == [[10 * i + j + 0.5 for j in range(len(sensors))] for i in (0, 1)]


def advice(error):
    """The keywords for each reading that a refusal offers."""
    answers = map(shlex.split, str(error).split("say which with ")[1].split(", or with "))
    return [{f[2:].replace("-", "_"): v for f, v in zip(w[::2], w[1::2], strict=True)} for w in answers]


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("first", ["time", "when"])
def test_a_header_or_the_spelling_shows_names(write, times, first):
    for sensors in NAMES:
        for header in ("address", "type"):
            assert_long(read_table(write(f"{first},{header}", times, sensors)), times, sensors)
    for sensors in (("1-2-3", "1-2-4"), ("00:11:22:33:44:55", "00:11:22:33:44:56")):
        assert_long(read_table(write(f"{first},wo", times, sensors)), times, sensors)


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("first", ["time", "when"])
def test_names_under_an_unknown_header_are_never_taken_for_times(write, times, first):
    for sensors in NAMES:
        path = write(f"{first},wo", times, sensors)
        try:
            table = read_table(path)
        except InputError as error:
            as_times, as_names = advice(error)
            assert read_table(path, **as_times).sensors != sensors
            table = read_table(path, **as_names)
        assert_long(table, times, sensors)
        assert_long(read_table(path, "long"), times, sensors)


@pytest.mark.parametrize("times", [TIMES["stamps"], TIMES["numbers"], TIMES["labels"]])
def test_names_that_tell_apart_the_rows_of_a_whole_time_are_sensors(write, times):
    assert_long(read_table(write("time,wo", times, NAMES[0])), times, NAMES[0])


@pytest.mark.parametrize("clocks", [("18:00", "19:00"), ("18.00.00", "19.00.00"), ("18:00 h", "19:00 h")])
def test_a_clock_under_an_unknown_header_is_refused_with_both_readings(write, clocks):
    with pytest.raises(InputError, match="could hold times or the names of sensors") as refusal:
        read_table(path := write("Siku,Saa", TIMES["days"], clocks))
    as_times, as_names = advice(refusal.value)
    assert read_table(path, **as_times).values.ravel().tolist() == [0.5, 1.5, 10.5, 11.5]
    assert_long(read_table(path, **as_names), TIMES["days"], clocks)


@pytest.mark.parametrize("header", ["Uhrzeit", "Heure", "Kello", "Tijd (UTC)", "Время", "時刻"])
def test_a_clock_under_a_known_header_joins_its_date(write, header):
    table = read_table(write(f"d,{header}", TIMES["days"], ("18:00", "19:00")))
    assert (table.times[1], table.values.shape) == ("2023-02-14 19:00", (4, 1, 1))


@pytest.mark.parametrize(
    ("content", "sensors"),
    [
        ("d,Saa,a,b\n2023-02-14,18:03,1,2\n2023-02-14,19:07,1,2\n2023-02-15,18:04,1,2\n", ("a", "b")),
        ("d,Saa,node,v\n2023-02-14,18:00,a,1\n2023-02-14,18:00,b,2\n", ("a", "b")),
        ("time,Siku,a,b\n2023-02-14 08:00,14.2.23,1,2\n2023-02-14 09:00,14.2.23,1,2\n", ("a", "b")),
        ("node,Saa,v\na,18:00,1\nb,18:00,2\n", ("a", "b")),
        ("index,time,wo,v\n1,dawn,1:10,1\n2,dawn,1:11,2\n3,noon,1:10,3\n", ("1:10", "1:11")),
        ("sensor,time,v\n1.1.10,2023-02-14 08:00,1\n1.1.11,2023-02-14 08:00,2\n", ("1.1.10", "1.1.11")),
    ],
)
def test_the_other_columns_settle_it(tmp_path, content, sensors):
    (path := tmp_path / "table.csv").write_text(content)
    assert read_table(path).sensors == sensors

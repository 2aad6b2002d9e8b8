"""Tables in the shapes that loggers and databases export. The means are worked out by hand."""

import numpy as np
import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.tables import read_table

A, B = "2023-02-14 08:00", "2023-02-14 08:10"
OWN_TIME = f"time,node,v\n{A}:07,x,1\n{A}:31,y,5\n2023-02-14 08:09:59,x,3\n{B}:07,x,4\n{B}:31,y,8\n"


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"{name}.csv" for name in "xyz"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content, encoding="utf-8")
        return read_table(paths, **options)

    return read


def means(table):
    return dict(zip(table.quantities, np.nanmean(table.values, axis=1).T.tolist(), strict=True))


ONE_QUANTITY = {
    "counter": f"at,seq,x,y\n{A},71,1,3\n{B},74,2,6\n",
    "leading counter": f"Cellar,When,x,y\n1,{A},1,3\n2,{B},2,6\n",
    "row id": f"id,value,node,ts\n1,1,x,{A}\n2,3,y,{A}\n3,2,x,{B}\n4,6,y,{B}\n",
    "dotted clock": "Tag;Stunde;x;y\n14.02.2023;08.00.00;1;3\n14.02.2023;08.10.00;2;6\n",
    "clock first": "Hora,Fecha,x,y\n23:00,14/02/2023,1,3\n01:00,15/02/2023,2,6\n",
    "date in parts": "#YY MM DD hh x y\n#yr mo dy hr m m\n23 2 14 9 2 6\n23 2 14 8 1 3\n",
    "units in cells": f"Time,x,y\n{A},1 hPa,3hPa\n{B},2 hPa,6 hPa\n",
    "header rows": f"LOG,a,b,c\nTIMESTAMP,RECORD,x,y\nTS,RN,V,V\n,,Smp,Smp\n{A},0,1,3\n{B},1,2,6\n",
    "gap words": f"entity_id,value,seen\nx,2,{A}\ny,unknown,{A}\nx,2,{B}\ny,6,{B}\n",
    "serial once": f"time,x,y,Serial Number\n{A},1,3,5512\n{B},2,6\n",
    "hour": "date,HH,x,y\n20230214,24,2,6\n20230214,9,1,3\n",
    "compact date": "stn,OBS_DATE,value\nx,2023021408,1\ny,2023021408,3\nx,2023021409,2\ny,2023021409,6\n",
    "time spelt twice": f"node,at,label,value\nx,{A}:00,{A},2\ny,{A}:00,{A},2\ny,{B}:00,{B},4\n",
    "one gateway": f"time,room,value,gateway_id\n{A},x,1,7\n{A},y,3,7\n{B},x,2,7\n{B},y,6,7\n",
    "batch": f"time,room,value,batch_id\n{A},x,1,7\n{A},y,3,7\n{B},x,2,9\n{B},y,6,9\n",
    "codes": f"Area Code,node,time,value\n7,x,{A},1\n8,y,{A},3\n7,x,{B},2\n8,y,{B},6\n",
    "position": f"time,site,lat,value\n{A},x,51.5,1\n{A},y,52.5,3\n{B},x,51.5,2\n{B},y,52.5,6\n",
}


@pytest.mark.parametrize("form", ONE_QUANTITY)
def test_only_readings_reach_the_mean(read, form):
    table = read(ONE_QUANTITY[form])
    assert (table.sensors, means(table)) == (("x", "y"), {"value": [2, 4]})


@pytest.mark.parametrize("header", ["parameter", "what"])
def test_a_column_names_the_quantity(read, header):
    table = read(f"time,{header},station,v\n{A},o3,x,1\n{A},o3,y,3\n{A},no2,x,10\n{A},no2,y,30\n")
    assert means(table) == {"o3": [2], "no2": [20]}
    assert f"Quantities (from '{header}'): o3, no2." in table.description


def test_each_sensor_counts_once_in_an_interval(read):
    table = read(OWN_TIME, every="10min")
    assert (table.times, means(table)) == ((f"{A}:00", f"{B}:00"), {"v": [3.5, 6]})


@pytest.mark.parametrize(
    ("time", "every", "start"),
    [
        ("2023-02-14T08:40:00+05:30", "1h", "2023-02-14T08:00:00+05:30"),
        ("14 Feb 2023 8:40 PM", "7d", "2023-02-13 00:00:00"),
        ("1676364123456", "1min", "1676364120000"),
        ("2023021408", "1d", "2023-02-14 00:00:00"),
        ("8:47", "15min", "08:45:00"),
        ("0.3", "0.1s", "0.3"),
    ],
)
def test_intervals_follow_the_clock(read, time, every, start):
    assert read(f"time,a\n{time},1\n", every=every).times == (start,)


def test_several_files(read):
    one, other = f"time,p,q\n{A},1,10\n{B},2,20\n", f"time,q,p\n{A},30,3\n{B},60,6\n"
    table = read(one, other)
    assert (table.sensors, means(table)) == (("x", "y"), {"p": [2, 4], "q": [20, 40]})
    parts = [f"time,node,v\n{time},m,{value}\n{time},n,3\n" for time, value in ((B, 5), (A, 1))]
    assert means(read(*parts)) == {"v": [2, 4]}
    later = one.replace("-14", "-15")
    with pytest.raises(InputError, match=r"--sensor-column none .* --sensor-column file"):
        read(one, later)
    assert means(read(one, later, sensor_column="none")) == {"value": [5.5, 11, 5.5, 11]}


CROSSED = f"time,device,sensor,v\n{A},x,p,1\n{A},x,q,2\n{A},y,p,3\n{A},y,q,6\n"
TWO_TIMES = f"node,sent,heard,v\nx,{A},{B},1\nx,{B},2023-02-14 08:20,2\n"
RISING = "time,tick,a\n" + "".join(f"{row},{row + 7},0.5\n" for row in range(10))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (OWN_TIME, {}, "hardly share a time.*--every 10min"),
        (f"time,x,y\n{A}:01,1,\n{A}:02,,2\n{B}:01,1,\n{B}:02,,2\n", {}, "--every 10min"),
        (CROSSED, {}, "--sensor-column device --quantity-column sensor, or with --sensor-column sensor"),
        (TWO_TIMES, {}, "--time-column sent, or with --time-column heard"),
        ("node,d1,c1,d2,c2,v\nx,1 May 2023,23:00,2 May 2023,1:00,1\n", {}, r"d1\+c1, or .* d2\+c2"),
        (f"{A},7,1.5\n", {}, "names the 3 columns"),
        (RISING, {}, "--column a, or with --column tick as well"),
        ("time,a\n2023-10-29 02:00,1\n2023-10-29 02:00,2\n", {}, "clock change"),
        (OWN_TIME, {"every": "7min"}, "divide a day"),
        (OWN_TIME, {"every": "5m"}, "such as 30s"),
        (OWN_TIME, {"columns": ["w"]}, "--column names no column in 'w'"),
        ("phase,a\ndawn,1\n", {"every": "1h"}, "--every needs dates"),
    ],
)
def test_a_refusal_says_what_to_do(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_the_user_overrules(read):
    assert means(read(CROSSED, sensor_column="device", quantity_column="sensor")) == {"p": [2], "q": [4]}
    assert read(CROSSED, sensor_column="device+sensor").sensors == ("x p", "x q", "y p", "y q")
    assert read(TWO_TIMES, time_column="HEARD").times[0] == B
    assert "Left out: 'tick' (not chosen)" in read(RISING, columns=["a"]).description


def test_unlike_columns_are_pointed_out(read, caplog):
    read(f"time,temp_in,temp_out\n{A},1,2\n")
    assert not caplog.text
    read(f"time,temp,pressure\n{A},1,2\n")
    assert "look like unlike things" in caplog.text


def test_an_hour_that_repeats_within_intervals_is_pointed_out(read, caplog):
    clocks = ("01:31", "02:01", "02:31", "02:02", "02:32")
    read("time,a\n" + "".join(f"2023-10-29 {clock},1\n" for clock in clocks), every="30min")
    assert "clock change" in caplog.text


@pytest.mark.parametrize(("header", "one", "other"), [("depth", "5cm", "9cm"), ("state", "CA", "TX")])
def test_sensors_whose_names_look_like_something_else(read, header, one, other):
    assert read(f"time,{header},v\n{A},{one},1\n{A},{other},3\n").sensors == (one, other)


@pytest.mark.parametrize("times", [(A, B), ("2023-02-14", "2023-02-15"), ("0", "1"), ("dawn", "noon")])
@pytest.mark.parametrize("header", ["sensor", "address"])
@pytest.mark.parametrize("sensors", [("1.10.10", "1.12.11"), ("1.1.10",)])
def test_sensors_named_like_dates(read, times, header, sensors):
    table = read(f"time,{header},v\n" + "".join(f"{t},{s},0.5\n" for t in times for s in sensors))
    assert (table.times, table.sensors) == (times, sensors)


def test_decimals_count_no_rounds(read):
    assert means(read(f"time,round,b\n{A},1.5,2.5\n{B},0.5,3.5\n")) == {"value": [2, 2]}
    assert read(f"time,epoch,b\n{A},1676361600.5,2\n{B},1676362200.5,3\n").sensors == ("b",)


def test_whole_numbers_under_logger_may_be_readings(read):
    table = f"time,logger,reference\n{A},20,22\n{B},21,25\n"
    with pytest.raises(
        InputError, match="--column logger --column reference, or with --sensor-column logger"
    ):
        read(table)
    assert means(read(table, columns=["logger", "reference"])) == {"value": [21, 23]}


def test_decimals_are_readings_under_a_header_that_might_identify(read):
    assert read(f"time,logger,reference\n{A},1.5,2\n{B},2.5,3\n").sensors == ("logger", "reference")


def test_words_that_would_split_the_only_sensor_are_pointed_out(read, caplog):
    read("time,site,v,side\n0,x,1,in\n1,x,9,out\n2,x,1,in\n3,x,9,out\n")
    assert "give --sensor-column side" in caplog.text


def test_only_a_plain_table_keeps_an_empty_quantity(read):
    assert read(f"time,node,value,q\n{A},x,1,\n").quantities == ("value", "q")
    export = f"time,node,lat,p,q\n{A},x,51.5,1,\n"
    assert means(read(export)) == {"p": [1]}
    assert "'q' (empty)" in read(export).description
    assert read(export, columns=["p", "q"]).quantities == ("p", "q")
    assert means(read(f"time,p,q,r\n{A},1,,\n", f"time,p,q,r\n{A},3,5,\n")) == {"p": [2], "q": [5]}


def test_a_make_of_sensor_is_no_quantity(read):
    table = "time,node,type,value\n0,x,{},1\n0,y,{},3\n"
    assert means(read(table.format("DHT22", "BME280"))) == {"value": [2]}
    assert means(read(table.format("temp", "rh"))) == {"temp": [1], "rh": [3]}


def test_a_misspelt_quantity_is_pointed_out(read, caplog):
    read("time,node,type,value\n0,x,rh,1\n0,x,temp,2\n1,x,temp,2\n2,x,temp,2\n1,x,rh,1\n2,x,RH,1\n")
    assert "very few readings are of 'RH';" in caplog.text

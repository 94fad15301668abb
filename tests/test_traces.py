import re
import sys
from datetime import datetime, timedelta
from itertools import product

import numpy as np
import openpyxl
import polars as pl
import pytest
from conftest import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from neuraldensity import InputError
from neuraldensity.definition.system import System
from neuraldensity.evidence.replay import TraceRequest, load_trace, replay
from neuraldensity.problems import CruiseControl
from neuraldensity.traces import sources, table
from neuraldensity.traces.reader import read_speed
from neuraldensity.traces.rows import Layout

PLAIN = "time [s],speed [km/h]\n0,0\n1,4.5\n2,9\n3,7.2\n"
SPEEDS = 0, 4.5, 9, 7.2
SAVED_AS = {
    "title and comments": "My drive, 3 May\n\n# logger 2\n" + PLAIN.replace("2,9", "# lap\n2,9") + "End of log\n",
    "commented header": "# " + PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": PLAIN.replace("4.5", '"4,5"').replace("7.2", '"7,2"'),
    "aligned with spaces": "t   v_kmh\n 0  0\n 1  4.5\n 2  9\n 3  7.2\n",
    "CRLF and a byte-order mark": "\ufeff" + PLAIN.replace("\n", "\r\n"),
    "a row of units": PLAIN.replace("time [s],speed [km/h]", "time,speed\ns,km/h"),
    "empty cells": PLAIN.replace("2,9", "1.5,\n2,9") + "4,\n,\n",
    "empty first cell": "time,kmh,note\n-1,,a\n0,0,b\n1,4.5,c\n2,9,d\n3,7.2,e\n",
    "late start": "time_s,speed_kph\n100,0\n101,4.5\n102,9\n103,7.2\n",
    "milliseconds": "time (ms),speed (km/h)\n0,0\n1000,4.5\n2000,9\n3000,7.2\n",
    "timestamps": "when,kmh\n2024-02-29 23:59:58,0\n2024-02-29 23:59:59,4.5\n2024-03-01 "
    "00:00:00,9\n2024-03-01T00:00:01Z,7.2\n",
    "local dates": "Datum;km/h\n"
    + "".join(f"01.02.2024 10:00:0{i};{v}\n" for i, v in enumerate(["0", "4,5", "9", "7,2"])),
    "other columns": "note,accel [m/s^2],speed [km/h],time\na,1,0,0\nb,1,4.5,1\nc,1,9,2\nd,1,7.2,3\n",
    "numbers in the preamble": "Date,1,2\nRate,10\nLaps,3\nTime,10:15\n\n" + PLAIN,
    "an earlier section": "[laps]\nlap,time\n1,61.5\n\n[data]\n" + PLAIN,
    "a later section": PLAIN + "\nlap,time\n1,61.5\n2,60.2\n",
    "a footer of numbers": PLAIN + "Mean,5.2\nRows,4\n",
    "a labelled footer": "n,time,kmh\n1,0,0\n2,1,4.5\n3,2,9\n4,3,7.2\nMax,3,9\n",
    "the header again": PLAIN.replace("2,9", "time [s],speed [km/h]\n2,9"),
    "an event": PLAIN.replace("2,9", "paused,by user\n2,9"),
    "a last line cut off": "t,kmh,rpm\n0,0,9\n1,4.5,9\n2,9,9\n3,7.2,9\n4,7",
    "units and sources": PLAIN.replace("time [s],speed [km/h]", "Driver,Test\ntime,speed\ns,km/h\nclock,100: gps"),
    "names in runs of spaces": "run time   grade pct   car speed km/h\n0 1 0\n1 2 4.5\n2 3 9\n3 4 7.2\n",
    "spaced units": "t [s] grade [%] v [km/h]\n0 1 0\n1 2 4.5\n2 3 9\n3 4 7.2\n",
    "a newline in a quoted cell": 't,note,kmh\n0,,0\n1,"wet,\n\n""slippery"" road",4.5\n2,,9\n3,"a\nb",7.2\n',
    "a newline in a quoted name": PLAIN.replace("speed [km/h]", '"speed\n[km/h]"'),
    "ditto marks": 't,kmh,note\n0,0,dry\n1,4.5,"\n2,9,"\n3,7.2,"\n',
    "a unit in a section above": "[header]\ntime\nvelocity kmh\n\n[columns]\ntime velocity\n0 0\n1 4.5\n2 9\n3 7.2\n",
    "a unit in a comment": "# Top speed 80 mph\n# Units: km/h\n" + PLAIN.replace(" [km/h]", ""),
    "components": "t,vx [km/h],vy [km/h]\n0,0,0\n1,-2.7,3.6\n2,0,-9\n3,7.2,0\n",
    "named components": "t,xVelocity_kph,yVelocity_kph\n0,0,0\n1,-2.7,3.6\n2,0,-9\n3,7.2,0\n",
    "timers": "Time,0-60mph Time(s),kmh\n0,1,0\n1,5,4.5\n2,5,9\n3,9,7.2\n",
    "a repeated stamp": PLAIN.replace("2,9", "2,8\n2,10"),
    "units in the cells": "t;v\n0 s;0 km/h\n1 s;4,5 km/h\n2 s;2,5 m/s\n3 s;7,2 km/h\n",
    "a unit spelled out": PLAIN.replace("[km/h]", "(Kilometers per hour)"),
    "other speeds": "s [m],t,speed limit [mph],Engine Speed,v [km/h]\n"
    + "".join(f"{5 * row},{row},30,900,{speed}\n" for row, speed in enumerate(SPEEDS)),
    **{
        f"time as {stamps[0]}": "time;speed [km/h]\n" * (";" not in stamps[0])
        + "date;time;kmh\n" * (";" in stamps[0])
        + "".join(f"{stamp};{speed}\n" for stamp, speed in zip(stamps, SPEEDS, strict=True))
        for stamps in [
            *([f"{1_700_000_000 + row}{'0' * zeros}" for row in range(4)] for zeros in (0, 3, 6, 9)),
            ["095958", "095959", "100000", "100001"],
            ["235958.5", "235959.5", "000000.5", "000001.5"],
            ["20240229235958", "20240229235959", "20240301000000", "20240301000001"],
            ["23:59:58", "23:59:59", "00:00:00", "00:00:01"],
            ["23:59:58", "23:59:59", "1 day, 0:00:00", "1 day, 0:00:01"],
            ["0:58", "0:59", "1:00", "1:01"],
            ["11:59:58 AM", "11:59:59 AM", "12:00:00 PM", "12:00:01 PM"],
            ["5/3/21 11:59:58 pm", "5/3/21 11:59:59 pm", "5/4/21 12:00:00 am", "5/4/21 12:00:01 am"],
            ["01/02/2024;23:59:58", "01/02/2024;23:59:59", "02/02/2024;00:00:00", "02/02/2024;00:00:01"],
            [f"3 May 2021 10:00:0{row},250" for row in range(4)],
            [f"Sun Mar 28 {at} 2021" for at in ("01:59:58 CET", "01:59:59 CET", "03:00:00 CEST", "03:00:01 CEST")],
            [
                f"Oct 31, 2021 02:{at}"
                for at in ("59:58 GMT+02:00", "59:59 GMT+02:00", "00:00 GMT+01:00", "00:01 GMT+01:00")
            ],
        ]
    },
}


def read(tmp_path, content, **options):
    path = tmp_path / "trace.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_speed(path, **options)


@pytest.mark.parametrize(
    ("form", "encoding"), [*product(SAVED_AS, ["utf-8"]), *product(list(SAVED_AS)[:15], ["utf-16", "utf-16-be"])]
)
def test_every_way_of_saving_reads_the_same(form, encoding, tmp_path):
    trace = read(tmp_path, SAVED_AS[form].encode(encoding))
    assert trace.times == pytest.approx([0, 1, 2, 3]) and trace.values[:, 0] == pytest.approx([0, 1.25, 2.5, 2])


@given(
    st.lists(st.floats(0, 99).map(lambda speed: round(speed, 2)), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from([("m/s", 1), ("km/h", 1 / 3.6), ("mph", 0.44704), ("ft/s", 0.3048)]),
    st.booleans(),
)
def test_written_speeds_read_back(tmp_path_factory, speeds, marks, unit, has_header):
    rows = [("time", f"speed ({unit[0]})")] * has_header + [
        (f"{index / 2 + 7}", str(speed)) for index, speed in enumerate(speeds)
    ]
    text = "\n".join(marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in rows)
    trace = read(tmp_path_factory.getbasetemp(), text, unit=None if has_header else unit[0])
    assert trace.values[:, 0] == pytest.approx(np.array(speeds) * unit[1]) and trace.times[-1] == (len(speeds) - 1) / 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n1,2\n", "trace_unit="),
        ("time,speed\n0,1\n1,2\n", "trace_unit="),
        ("time,lead_mph,own_mph\n0,1,1\n1,2,2\n", r"trace_column= .*2 \(lead_mph\), 3 \(own_mph\)"),
        ("time,accel m/s^2\n0,1\n1,2\n", "which column is the speed"),
        ("distance,mph\n0,1\n1,2\n", "trace_time="),
        ("time,mph\n0,1\n2,2\n1,3\n", "line 4: time runs backward"),
        ("time,mph\n0,1\n0,2\n", "line 3: time repeats"),
        ("time,mph\n0,1\n1,fast\n2,3\n", "line 3: cannot read 'fast'"),
        ("time,mph\n0,1\n1,2\n2,fast\n", "line 4"),
        ("time,mph\n0,1,5\n1,2,5\n", "decimal commas"),
        ("time;mph\n0;1,234\n1;2,345\n", "two ways"),
        ("time,mph\n10:15,1\n10:16,2\n", "two ways.*trace_time_unit="),
        ("time,mph\n0,1\n1,2,5\n2,3\n", "line 3.*decimal commas"),
        ("time,mph\n0,1\n1o,2\n2,3\n3,3\n", "line 3: '1o' is no time"),
        ("frame,mph\n1,1\n2,2\n", "trace_rate="),
        ("time,mph\n0,1\n100,2\n200,2\n", "trace_time_unit="),
        ("time,lap time,mph\n0,0,1\n9,1,2\n18,2,2\n", r"trace_time= .*1 \(time\), 2 \(lap time\)"),
        ("time,engine speed [rpm]\n0,900\n1,950\n", "which column is the speed"),
        ("time,speed limit [km/h],x\n0,50,1\n1,50,2\n", "which column is the speed"),
        ("time [s] v grade extra\n0 1 2\n1 2 3\n", "which column is the time"),
        ("time,id,mph\n0,7,1\n1,7,2\n2,8,9\n3,8,9\n", "several series.*id: 7, 8"),
        ("time,lane,mph\n0,1,1\n0,2,9\n1,1,2\n1,2,9\n", "time repeats.*trace_rows="),
        ("time,what,value\n0,v,1 km/h\n1,n,900 rpm\n2,v,1 km/h\n", "line 3.* is in rpm"),
        ("time,mph\n45352.41667,1\n45352.41668,2\n", "spreadsheet's days"),
        ("time,mph\n", "no rows"),
        ("t,car/3/_id,mph\n0,a,1\n1,a,2\n2,b,9\n3,b,9\n", "several series.*trace_rows='car/3/_id:a'"),
        ("t,mph,heat\n0,1,4\n1,2,4\n0,3,5\n1,4,5\n", "line 4: time runs backward.*trace_rows='heat:4'"),
        ('t,note,mph\n0,"a\nb",1\n1,,2\n2,,x\n', "line 5: cannot read 'x'"),
        (
            "time,date,road\n0,2024-01-01,A1\n1,2024-01-01,A1\n",
            "which column is the speed.*than: time, date, road. Add",
        ),
        ("Speed limit km/h\ntime,speed\n0,1\n1,2\n", "trace_unit="),
        (b"PK\x03\x04\x00\x01\x02\x03\x04\x05\x06", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "layout", "step"),
    [
        ("time [hh:mm],mps\n10:15,1\n10:16,2\n10:17,3\n", Layout(), 60),
        ("time,mps\n10:15,1\n10:16,2\n10:17,3\n", Layout(time_unit="mm:ss"), 1),
        ("time,mps\n0,1\n100,2\n200,3\n", Layout(time_unit="ms"), 0.1),
        ("time [s],mps\n10000,1\n10100,2\n10200,3\n", Layout(), 100),
        ("time,mps\n45352.5,1\n45352.5001,2\n45352.5002,3\n", Layout(time_unit="days"), 8.64),
        ("sec,nanosec,mps\n7,0,1\n7,500000000,2\n8,0,3\n", Layout(), 0.5),
        ("Frame_ID,mps\n5,1\n10,2\n15,3\n", Layout(rate=25), 0.2),
        ("mps\n1\n2\n3\n", Layout(rate=4), 0.25),
        ("t,id,mps\n0,7,1\n0,8,9\n1,7,2\n1,8,9\n2,7,3\n", Layout(rows=["id:7"]), 1),
        ("t,id,mps\n0,7,1\n1,7,2\n2,8,3\n", Layout(rows=["all"]), 1),
        (
            "t,pid,value,units\n0,Speed,1,m/s\n.5,RPM,900,rpm\n1,Speed,2,m/s\n2,Speed,3,m/s\n",
            Layout(rows=["PID:speed"]),
            1,
        ),
    ],
)
def test_the_user_says_what_the_file_does_not(content, layout, step, tmp_path):
    trace = read(tmp_path, content, layout=layout)
    assert trace.times == pytest.approx([0, step, 2 * step]) and trace.values[:, 0] == pytest.approx([1, 2, 3])


def test_every_skipped_row_is_counted(tmp_path):
    notes = " ".join(read(tmp_path, "t,mps\n0,\n1,1\n1,1\n2,n/a\n3,1\n4,1\n5,\n6,\nMax,1\n").notes)
    assert "5 row(s) were skipped" in notes and "1 row(s) repeat" in notes and "Line 10 and" in notes


def write_workbook(path, times, form=None):
    book = openpyxl.Workbook()
    book.create_sheet("empty")
    for row in [["A drive", 2021], [], ["time", "speed [km/h]"], *zip(times, SPEEDS, strict=True)]:
        book.active.append(row)
    for cell in book.active["A"][3:] if form else ():
        cell.number_format = form
    book.save(path)


MOMENTS = [datetime(2021, 5, 3, 23, 59, 58) + timedelta(seconds=row) for row in range(4)]
AROUND_A_DAY = [(86_398 + row) / 86_400 for row in range(4)]
WRITERS = {
    "durations.xlsx": lambda path: write_workbook(path, AROUND_A_DAY, "[h]:mm:ss"),
    "clock.xlsx": lambda path: write_workbook(path, AROUND_A_DAY, "h:mm:ss"),
    "seconds.xlsx": lambda path: write_workbook(path, range(4)),
    "dates.xlsx": lambda path: write_workbook(path, MOMENTS),
    "vectors.mat": lambda path: savemat(path, {"t": np.arange(4), "speed_kmh": SPEEDS, "mass": 1500, "gears": [1, 2]}),
    "struct.mat": lambda path: savemat(path, {"log": {"time": np.arange(4.0)[:, None], "v_kph": np.array(SPEEDS)}}),
    "dates.parquet": lambda path: pl.DataFrame({"at": MOMENTS, "kmh": np.array(SPEEDS)}).write_parquet(path),
    "nested.parquet": lambda path: pl.DataFrame(
        {"time": [timedelta(seconds=row) for row in range(4)], "car": [{"kmh": 1.0 * v, "tags": [1]} for v in SPEEDS]}
    ).write_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_workbooks_matlab_files_and_parquet_read_the_same(name, tmp_path):
    WRITERS[name](tmp_path / name)
    trace = read_speed(tmp_path / name)
    assert trace.times == pytest.approx([0, 1, 2, 3]) and trace.values[:, 0] == pytest.approx([0, 1.25, 2.5, 2])


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    WRITERS["seconds.xlsx"](tmp_path / "drive.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match="`traces` extra"):
        read_speed(tmp_path / "drive.xlsx")


def test_a_long_file_is_read_whole_and_its_lines_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "BLOCK", 1000)
    content = "t,mps\n" + "".join(f"{row},{row % 7}\n" for row in range(3000))
    assert read(tmp_path, content).values[:, 0].tolist() == [row % 7 for row in range(3000)]
    with pytest.raises(InputError, match="line 3002: cannot read 'x'"):
        read(tmp_path, content + "3000,x\n")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,20\n1,611\n2,20\n", "reaches 611 m/s"),
        ("0,5\n.1,25\n.2,5\n.3,25\n", "leaps 3 times"),
        ("0,-5\n1,-6\n", "mostly negative"),
    ],
)
def test_an_absurd_reading_is_questioned(rows, message, tmp_path):
    (path := tmp_path / "odd.csv").write_text("t,mps\n" + rows)
    with pytest.raises(InputError, match=f"{message}.*trace_trust=true"):
        load_trace(System(CruiseControl()), TraceRequest(path))
    assert len(load_trace(System(CruiseControl()), TraceRequest(path, is_trusted=True)).times) == rows.count("\n")


@needs_shared
def test_loggers_layouts_read_to_their_expected_figures():
    folder = SHARED / "traces" / "layouts"
    for line in (folder / "expected.tsv").read_text().splitlines()[1:]:
        name, options, *figures, may_ask = line.split("\t")
        given = dict(option.removeprefix("trace_").split("=") for option in options.split())
        try:
            trace = read_speed(folder / name, layout=Layout(rate=float(given.pop("rate", 0)) or None), **given)
        except InputError as error:
            assert may_ask == "yes" and "trace_" in str(error), error
        else:
            found = len(trace.times), trace.times[-1], trace.values.max()
            assert found == pytest.approx([float(figure) for figure in figures], abs=0.006), name


def test_a_file_over_the_size_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read(tmp_path, PLAIN)


def test_a_gap_is_reported_and_no_deceleration_is_taken_across_it(tmp_path):
    trace = read(tmp_path, "t,mps\n0,20\n1,19\n2,19\n6,1\n7,1\n")
    assert trace.largest_drop() == 1 and "2 to 6 s" in trace.notes[-1]


def test_jitter_is_no_gap(tmp_path):
    times = np.cumsum([0.03, 0.03, 0.03, 0.03, 0.2] * 10)
    trace = read(tmp_path, "t,mps\n" + "".join(f"{time:.2f},{20 - 4 * time:.2f}\n" for time in times))
    assert trace.largest_drop() == pytest.approx(4)


def test_a_title_may_end_with_the_delimiter(tmp_path):
    assert read(tmp_path, "City cycle;\n0;1\n1;2\n", unit="m/s").values.tolist() == [[1], [2]]


@needs_shared
@pytest.mark.parametrize(
    ("name", "question", "options", "figures"),
    [
        ("slots_of_vehicles.csv", "vehicle/0/_id:car.0", {"rows": "vehicle/0/_id:car.0", "unit": "m/s"}, (7, 6, 12)),
        ("velocity_components.csv", "track_id:1", {"rows": "track_id:1", "unit": "m/s"}, (21, 2, 7)),
        ("unit_in_header_section.vbo", None, {}, (11, 5, 10)),
        ("timers_before_speed.csv", r"of: 2 \(GPS[^,]*, 15 \(Speed[^,]*$", {"column": "15"}, (11, 10, 10)),
        ("stacked_pairs.csv", "speed", {"column": "2", "rows": "trajectory_number:1"}, (11, 1, 10)),
        ("title_with_tab.txt", "trace_unit=", {"unit": "mph"}, (4, 3, 17.88)),
    ],
)
def test_logs_in_the_layouts_of_real_files(name, question, options, figures):
    path, rows = SHARED / "faults" / "logs" / name, options.pop("rows", None)
    if question:
        with pytest.raises(InputError, match=question):
            read_speed(path)
    trace = read_speed(path, layout=Layout(rows=[rows] if rows else []), **options)
    assert (len(trace.times), trace.times[-1], trace.values.max()) == pytest.approx(figures, abs=0.006)


def published_figures():
    rows = re.findall(
        r"^\| (\S+\.(?:csv|txt)) \|.*\| (\d+) \| (\d+) \| ([\d.]+) \| ([\d.]+)",
        (SHARED / "traces" / "README.md").read_text(),
        re.M,
    )
    return {name: tuple(map(float, figures)) for name, *figures in rows}


@needs_shared
def test_public_traces_read_to_their_published_figures():
    assert len(published_figures()) == 12
    for name, figures in published_figures().items():
        options = {"column": "CADC", "unit": "km/h"} if name.startswith("carculator") else {}
        trace = read_speed(SHARED / "traces" / name, **options)
        assert (len(trace.times), trace.times[-1], trace.values.max(), trace.largest_drop()) == pytest.approx(
            figures, abs=0.006
        ), name


@pytest.mark.parametrize(("hold", "fastest", "slowest"), [(True, 30, 24), (False, 33, 20)])
def test_a_lead_beyond_the_limits_is_held_to_them_or_replayed_as_it_is(smoke, hold, fastest, slowest, tmp_path):
    (tmp_path / "fast.csv").write_text("t,mps\n0,28\n2,28\n4,33\n6,30\n8,20\n8.05,20\n")
    model = smoke.controller._model
    result = replay(model, model.policy, load_trace(model.system, TraceRequest(tmp_path / "fast.csv")), hold, alpha=2)
    lead = np.array(result["controllers"]["legacy"]["path"]["states"])[:, 0]
    assert (lead.max(), lead[-1]) == pytest.approx((fastest, slowest), abs=0.01)
    assert re.fullmatch(r"2\.[89] to 8\.0 s", *result["exceeds_limits"])
    assert result["controllers"]["legacy"]["intervention"] == 0


def test_recorded_disturbance_columns_drive_other_problems(wall, tmp_path):
    (tmp_path / "wind.csv").write_text("time,temperature,wind\n0,20,0.2\n4,20,0.2\n8,20,0.5\n")
    model = wall.controller._model
    result = replay(model, model.policy, load_trace(model.system, TraceRequest(tmp_path / "wind.csv")), True, alpha=5)
    assert result["columns"] == ["wind"] and result["exceeds_limits"] == ["4.0 to 8.1 s"]
    assert {name: entry["unsafe"] for name, entry in result["controllers"].items()} == {
        "trained": False,
        "cbf": False,
        "legacy": True,
    }

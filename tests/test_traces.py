import re

import numpy as np
import pytest
from conftest import SHARED, needs_shared
from hypothesis import given
from hypothesis import strategies as st

from neuraldensity import InputError
from neuraldensity.evaluation.traces import table
from neuraldensity.evaluation.traces.reader import read_speed
from neuraldensity.evaluation.traces.replay import TraceRequest, load_trace, replay

PLAIN = "time [s],speed [km/h]\n0,0\n1,4.5\n2,9\n3,7.2\n"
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
}


def read(tmp_path, content, **options):
    path = tmp_path / "trace.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_speed(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", SAVED_AS)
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
        ("time,mph\n01/02/2024 23:59:59,1\n02/02/2024 00:00:00,2\n", "two ways"),
        ("time,mph\n45352.41667,1\n45352.41668,2\n", "spreadsheet's days"),
        ("time,mph\n", "no rows"),
        (b"PK\x03\x04\x00\x01\x02\x03\x04\x05\x06", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_file_over_the_size_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read(tmp_path, PLAIN)


def test_a_gap_is_reported_and_no_deceleration_is_taken_across_it(tmp_path):
    trace = read(tmp_path, "t,mps\n0,20\n1,19\n2,19\n6,1\n7,1\n")
    assert trace.largest_drop() == 1 and "2 to 6 s" in trace.notes[-1]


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

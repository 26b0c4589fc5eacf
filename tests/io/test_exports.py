"""Text as instruments, historians and programs export it: headers, clocks, long tables and other dialects."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import read_series
from tests.making import momenti, walk

VALUES = (walk(90, 2) + np.array([30, 60])).round(2)
START = datetime(2024, 3, 15, 8)


def rows(form, head="", step=60):
    """`form` may use i, t (a moment), s (seconds), a and b, and any expression of them."""
    lines = (
        eval(f"f{form!r}", {"i": i, "s": i * step, "t": START + timedelta(seconds=i * step), "a": a, "b": b})
        for i, (a, b) in enumerate(VALUES)
    )
    return head + "\n".join(lines) + "\n"


TRACE = "TIMESERIES XX_S__{}_R, 90 samples, 40 sps, 2024-03-15T08:00:00.000000, {}, FLOAT, Counts\n"
# Each: the text, the names, the step, and the first time where it is a moment.
EXPORTS = {
    "a clock for each channel": (rows("{i / 50},{a},{i / 50},{b}", "X[s],a,X[s],b\n"), "a b", 0.02),
    "a counter that wraps": (rows("{(i + 3) % 8},{a},{b}", "k,a,b\n"), "a b", None),
    "packets that get lost": (rows("{i + i // 7},{a},{b}", "Packet,a,b\n"), "a b", None),
    "two clocks and a sequence": (
        rows("{1710489600 * 10**9 + i * 10**8},{i + 70},{i / 10},{a},{b}", "%time,header.seq,elapsed,a,b\n"),
        "a b", 0.1, START.replace(tzinfo=UTC),
    ),
    "a stopwatch at the back": (rows("{a},{b},{50 + i // 20}", "a,b,time since start\n"), "a b", None),
    "microseconds since boot": (rows("{500_000_000 + 2500 * i},{a},{b}", "timestamp,a,b\n"), "a b", 0.0025),
    "a row of units": (rows("{5 * i},{a},{b}", "Time,a,b\nms,V,V\n"), "a b", 0.005),
    "MATLAB days": (rows("{739326 + (480 + 10 * i) / 1440:.8f},{a},{b}", "t,a,b\n"), "a b", 600, START),
    "durations": (rows("{i // 24} days {i % 24:02}:00:00,{a},{b}", "time,a,b\n"), "a b", 3600),
    "the year first": (rows("{t:%y.%m.%d %H:%M},{a},{b}", "when,a,b\n", 3600), "a b", 3600, START),
    "a date with no year": (rows("{t:%m,%d,%H},{a},{b}", "Month,Day,Hour,a,b\n", 3600), "a b", 3600),
    "unnamed parts of a date": (rows("{t:%Y %j %m %d %H %M} {8 + i / 60:.3f} {a} {b}"), None, 60, START),
    "codes as names": (rows("7 {8 + i // 60}{i % 60:02} {a} {b}", "90210 2018 9001 9002\n"), "9001 9002", 60),
    "an oscilloscope": (rows("{i},{a},{b},", "X,a,b,Start,Increment,\nSequence,Volt,Volt,-1e-3,2e-6\n"), "a b", 2e-6),
    "settings between names": (rows("{i / 8},{a},{b}", 'Data,a,b\n"Gain =",1,10\nTime,Voltage,Voltage\n'), "a b",
    0.125),
    "motion capture": (
        rows("{i // 2 + 1},{i % 2},{a},{b}", "Devices\n200\n,,knee,heel\nFrame,Sub Frame,Z,Z\n,,mm,mm\n"),
        ("knee Z", "heel Z"), 0.005,
    ),
    "pandas with two levels": (rows("{t},{a},{b}", ",pump,fan\n,flow,flow\ntime,,\n"), ("pump flow", "fan flow"), 60,
    START),
    "LabVIEW": (rows("\t{a}\t{b}", "Delta_X\t0.004\t0.004\n***End***\t\t\nX_Value\ta\tb\tComment\n"), "a b", 0.004),
    "a first name of #": (rows("{i + 1},{a},{b}", '#,"a, °C",b\n'), ("a, °C", "b"), None),
    "apostrophes": (rows("'0:{i / 2:06.3f}',{a},{b}", "'Elapsed time','a','b'\n'hh:mm:ss.mmm','mV','mV'\n"), "a b",
    0.5),
    "units in the cells": (rows("{a} °C,{b / 1000 if i % 2 else b:.5f} {'kW' if i % 2 else 'W'}", "a,b\n"), "a b",
    None),
    "a rule above the data": (rows("{a},{b}", "Serial: 5,\n----------,\n"), None, None),
    "settings in comments": (rows("{a} {b}", "# A format\n# Sampling Rate (Hz):= 250\n# Labels:= a b\n"), "a b", 0.004),
    "settings as JSON": (rows("{a}\t{b}", '# {"x": {"column": ["a", "b"], "sampling rate": 100}}\n# End\n'), "a b",
    0.01),
    "a wristband": (rows("{a},{b}", "1710489600.0,1710489600.0\n4.0,4.0\n"), None, 0.25, START.replace(tzinfo=UTC)),
    "a long table": (rows("{t},a,{a},192\n{t},b,{b},192", "time,tag,value,quality\n"), "a b", 60, START),
    "a long table in blocks": (
        rows("0,2024-01-01T00:00:00,{t},{a},a", "table,_start,_time,_value,_field\n")
        + rows("1,2024-01-01T00:00:00,{t},{b},b"),
        "a b", 60, START,
    ),
    "JSON rows": (json.dumps(VALUES.tolist()), None, None),
    "JSON records": (json.dumps({"unit": "m", "data": [{"v": {"a": a, "b": b}} for a, b in VALUES]}, indent=1),
    "v.a v.b", None),
    "JSON columns": (json.dumps({"a": VALUES[:, 0].tolist(), "b": VALUES[:, 1].tolist()}), "a b", None),
    "JSON Lines": (rows('{{"time": "{t}", "a": {a}, "b": {b}}}'), "a b", 60, START),
    "seismic pairs and lists": (
        rows("{t:%Y-%m-%dT%H:%M:%S.%f} {a}", TRACE.format("E", "TSPAIR"), 0.025)
        + TRACE.format("N", "SLIST")
        + "".join(f"{b}{' ' if i % 4 else chr(10)}" for i, b in enumerate(VALUES[:, 1], 1)),
        "XX_S__E_R XX_S__N_R", 0.025, START.replace(tzinfo=UTC),
    ),
}  # fmt: skip


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.txt").write_text(text)
        return read_series(tmp_path / "a.txt", **options)

    return read


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_rightly(read, name):
    text, names, step, *start = EXPORTS[name]
    series = read(text)
    np.testing.assert_allclose(series.values, VALUES, atol=1e-9)
    assert series.names == (tuple(names.split()) if isinstance(names, str) else names)
    assert series.step == (step and pytest.approx(step)) and (not start or series.time_at(0) == start[0])
    guesses = ("microseconds since boot", "codes as names", "the year first", "settings between names")
    assert bool(series.warnings) == (name in guesses)


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (rows("{a}", "90\n"), "--rows"),
        (rows("{a} {b}", "90 2\n"), "--rows"),
        (rows("{a},{b}", "flow,head\nsensor 12,sensor 13\n"), "--names"),
        (rows("{1000 + i / 4},{a},{b}", "pressure,a,b\n"), "--time"),
    ],
)
def test_a_guess_that_the_file_does_not_bear_out_names_its_flag(read, text, flag):
    assert flag in " ".join(read(text).warnings)


def test_commented_names_and_units_keep_their_columns(read):
    series = read(rows("{t:%Y %m %d %H %M} {a} {b}", "#YY MM DD hh mm DPD WTMP\n#yr mo dy hr mn sec degC\n"))
    assert series.names == ("DPD", "WTMP") and series.step == 60 and series.time_at(0) == START
    np.testing.assert_allclose(series.values, VALUES)


def test_a_slow_temperature_is_a_signal_and_each_guess_has_its_evidence(read):
    series = read(rows("{i + 1},{t},{20 + i // 30 / 10},{a}", "n,time,T_in,a\n"))
    assert series.names == ("T_in", "a") and "'n' (row counter: it goes up by 1)" in series.notes[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (rows("{a} X", "000\n"), "from line 2 90 lines that do not fit"),
        ("@problemName p\n@data\n1,2,3:4,5,6:a\n", "aeon or sktime"),
        ("\n".join(" ".join(map(str, row)) for row in [np.arange(90) / 4, *walk(5, 90)]), "transpose=True"),
        ('{"a": 1, "b": 2}\n{"a": 2, "b": \n', "line 2"),
        ("[[1, 2],\n[3]]", "differ in their shape"),
        (TRACE.format("E", "SLIST") + "1 2 3\n", "3 samples where"),
        ("SQLite format 3\0", "format SQLite"),
        ("HIERARCHY\nROOT Hips\n{\n" + rows("{a} {b}"), "format BVH"),
        ("~Version\nVERS. 2.0 :\n~A\n" + rows("{a} {b}"), "lasio"),
        (rows("({i}.5) can0 1F4#00FF"), "cantools"),
        ("".join(f'{{"k{i}": 1}}\n' for i in range(20_000)), "limit"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, text, said):
    with pytest.raises(ValueError, match=said):
        read(text)


def test_what_is_skipped_is_counted(read):
    notes = " ".join(read(rows("{a},{b}\n# checked", "A title\nand more\na,b\n") + "End of\nthe report\n").notes)
    assert all(words in notes for words in ("2 lines of titles", "90 lines of comments", "footer of 2 lines"))


def test_tags_that_are_polled_in_turn_are_resampled_only_when_asked(read):
    text = rows("{s},a,{a}\n{s + 20},b,{b}", "time,tag,value\n")
    assert "resample= (--resample STEP)" in read(text).warnings[0] and read(text).values.shape == (180, 1)
    series = read(text, resample="1min")
    assert series.names == ("a", "b") and series.step == 60 and np.array_equal(series.values, VALUES)


def test_resampling_takes_means_holds_values_and_leaves_long_pauses_as_gaps(read):
    series = read("time,a\n0,1\n2,2\n2.5,4\n" + "".join(f"{time},5\n" for time in [*range(4, 30, 2), 37]), resample=1)
    expected = [1, 1, 3, 4, *[5] * 28, *[np.nan] * 5, 5]
    assert np.array_equal(series.values[:, 0], expected, equal_nan=True) and not series.warnings


def test_devices_become_recordings_when_asked(read, tmp_path):
    text = rows("{t},7,{a},{b}\n{t},9,{b},{a}", "time,device,a,b\n")
    assert "group_by='device' (--group-by=device)" in read(text).warnings[0]
    one, other = read(text, group_by="device")
    assert np.array_equal(one.values, VALUES) and np.array_equal(other.values, VALUES[:, ::-1])
    assert other.source.endswith("(device 9)") and other.step == 60 and not other.warnings
    done = momenti("find", tmp_path / "a.txt", "-w", 20, "--group-by", "device", "--across")
    assert done.returncode == 0 and "2 recordings" in done.stdout
    assert "pass --group-by=device to" in momenti("find", tmp_path / "a.txt", "-w", 20).stderr


def test_running_totals_are_differenced_when_asked(read):
    text = pd.DataFrame({"a": VALUES[:, 0], "kwh": VALUES[:, 1].cumsum()}).to_csv(index=False)
    assert "--difference=kwh" in read(text).warnings[0]
    series = read(text, difference="kwh")
    np.testing.assert_allclose(series.values, np.column_stack([VALUES[:, 0], [np.nan, *VALUES[1:, 1]]]))
    assert not series.warnings

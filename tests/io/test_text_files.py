"""One clean table, saved in every way that people save it."""

import gzip
import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from momenti_gpu import read_series
from momenti_gpu.io.formats import delimited
from momenti_gpu.io.text import decode, row_reader
from tests.making import walk

NAMES = ("température °C", "flow", "count")
VALUES = np.column_stack([walk(400, 1).round(2), (walk(400, 1, 1) * 900).round(1), (walk(400, 1, 2) * 9).round()])
TIMES = [datetime(2024, 1, 1) + timedelta(hours=3 * row) for row in range(400)]


@pytest.fixture(params=["one block", "many blocks"], autouse=True)
def block_size(request, monkeypatch):
    """With small blocks, the parser reads most rows; with one, they are read row by row."""
    if request.param == "many blocks":
        monkeypatch.setattr(decode, "FIRST_BYTES", 2001)
        monkeypatch.setattr(decode, "BLOCK_BYTES", 1201)
        monkeypatch.setattr(delimited, "FOOTER_BYTES", 64)
        monkeypatch.setattr(row_reader, "FOOTER_BYTES", 64)


def grouped(number):
    return f"{number:,}".removesuffix(".0")


def text(delimiter=",", number=repr, names=NAMES, time=None, cell=str, values=VALUES, end="\n"):
    rows = [
        [*(time(moment) if time else ()), *map(number, row.tolist())]
        for moment, row in zip(TIMES, values, strict=False)
    ]
    header = [[*("date", "time")[-len(time(TIMES[0])) :], *names] if time else names] if names else []
    return "".join(delimiter.join(map(cell, row)) + end for row in header + rows)


def read(tmp_path, content, **options):
    (tmp_path / "a.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_series(tmp_path / "a.txt", **options)


def with_line(content, index, line):
    lines = content.split("\n")
    return "\n".join([*lines[:index], line, *lines[index:]])


FORMS = {
    "plain": text(),
    **{encoding: text().encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": text(end="\r\n"),
    "cr": text(end="\r"),
    "doubled cr": text(end="\r\r\n"),
    "no last line end": text()[:-1],
    "semicolons": text(";"),
    "tabs": text("\t"),
    "bars": text("|"),
    "spaces after commas": text(", "),
    "runs of spaces": text("   ", cell=lambda cell: f'"{cell}"' if " " in cell else f" {cell}"),
    "decimal commas": text(";", lambda x: repr(x).replace(".", ",")),
    "quoted decimal commas": text(",", lambda x: repr(x).replace(".", ","), cell='"{}"'.format),
    "thousands commas": text(",", grouped, cell='"{}"'.format),
    "thousands points": text(";", lambda x: grouped(x).translate(str.maketrans(",.", ".,"))),
    "thousands spaces": text(";", lambda x: grouped(x).translate(str.maketrans(",.", "\u00a0,"))),
    "thousands apostrophes": text(";", lambda x: grouped(x).replace(",", "'")),
    "typographic minus": text(number=lambda x: repr(x).replace("-", "−")),
    "brackets": text(number=lambda x: f"({-x})" if x < 0 else repr(x)),
    "fortran": text(number=lambda x: f"{x:.16e}".replace("e", "D")),
    "sep line": "sep=;\n" + text(";"),
    "titles": "Plant export\nRate,250\n\n" + text(),
    "padded metadata": "Site,Köln,\nRate,250,\n,,\n" + text(),
    "comments": "# one\n# two, three\n" + with_line(text(), 200, "# in between"),
    "commented header": "# " + text(),
    "units": with_line(text(), 1, "degC,m³/h,-"),
    "dashes as units": with_line(text(), 1, "-,-,-"),
    "group names": "Inlet,,Outlet\n" + text(),
    "repeated header": with_line(text(), 200, ",".join(NAMES)),
    "footer": text() + "\nExported 2024, by the logger\nEnd\n",
    "totals": text(time=lambda t: [t.isoformat()]) + "Total,1.5,2.5,3\n",
    "unlabelled sums": text() + ",".join(map(repr, VALUES.sum(axis=0).tolist())) + "\n",
    "empty rows": with_line(with_line(text(), 300, ",,"), 100, " ") + ",,\n\n",
    "empty columns": text(",,", end=",\n"),
    "row names": ",".join(NAMES)
    + "\n"
    + "".join(f'"{2 * n + 5}",{line}\n' for n, line in enumerate(text(names=()).split())),
    "counter and text": "id,site,"
    + "".join(f'{n},"a, b\nc",{line}\n' if n else line + "\n" for n, line in enumerate(text().splitlines())),
    "gzip": gzip.compress(text().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(tmp_path, form):
    series = read(tmp_path, FORMS[form])
    np.testing.assert_array_equal(series.values, VALUES)
    assert series.names == NAMES and not series.warnings


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "температура воды"), ("cp932", "給水ポンプの温度"), ("gbk", "给水泵出口温度")],
)
def test_code_pages(tmp_path, encoding, name):
    content = text(names=(name, "b", "c")).encode(encoding)
    np.testing.assert_array_equal(read(tmp_path, content).values, VALUES)
    assert "--encoding" in read(tmp_path, content).notes[-1]
    assert read(tmp_path, content, encoding=encoding).names[0] == name


def test_headers(tmp_path):
    assert read(tmp_path, text(names=())).names is None
    assert read(tmp_path, text(names=("a", "a", "a_2"))).names == ("a", "a_3", "a_2")
    for content, options in (
        (text(names=("0", "1", "2")), {}),
        (text(names=("400", "410", "7")), {"header": True}),
    ):
        np.testing.assert_array_equal(read(tmp_path, content, **options).values, VALUES)
    short = read(tmp_path, text(names=("a", "b")))
    assert short.values.shape == (400, 3) and "one name short" in short.warnings[0]


@pytest.mark.parametrize("names", [("x",), ()])
def test_one_column_with_decimal_commas(tmp_path, names):
    content = text(number=lambda x: f"{x:.2f}".replace(".", ","), names=names, values=VALUES[:, :1])
    np.testing.assert_array_equal(read(tmp_path, content).values, VALUES[:, :1])


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "?", "null", "#N/A", "-"])
def test_gaps(tmp_path, gap):
    values = VALUES.copy()
    values[[0, 250, 399], [1, 0, 2]] = np.nan
    series = read(tmp_path, text(number=lambda x: gap if x != x else repr(x), values=values))
    np.testing.assert_array_equal(series.values, values)
    assert not series.warnings


def test_a_first_gap_a_million_rows_in(tmp_path, monkeypatch):
    monkeypatch.undo()
    series = read(tmp_path, "a,b\n" + "1,7\n3,2\n" * 550_000 + "?,2.5\n" + "1,7\n3,2\n" * 5000)
    assert np.argwhere(np.isnan(series.values)).tolist() == [[1_100_000, 0]] and series.values[1_100_000, 1] == 2.5


TIME_FORMS = {
    "iso": lambda t: [t.isoformat()], "iso with a space": lambda t: [f"{t}.000"], "apart": lambda t: str(t).split(),
    "day first": lambda t: [f"{t:%d/%m/%Y %H:%M}"], "month first": lambda t: [f"{t.month}/{t.day}/{t:%y %I:%M:%S %p}"],
    "dots": lambda t: [f"{t:%d.%m.%Y}", f"{t:%H.%M.%S}"], "month name": lambda t: [f"{t:%d-%b-%Y %H:%M}"],
    "compact": lambda t: [f"{t:%Y%m%d:%H%M}"], "digits": lambda t: [f"{t:%Y%m%d%H%M}"],
    "no clock at midnight": lambda t: [str(t).removesuffix(" 00:00:00")],
    "serial": lambda t: [repr((t - datetime(1899, 12, 30)) / timedelta(1))],
    "epoch seconds": lambda t: [f"{t.replace(tzinfo=UTC).timestamp():.0f}"],
    "epoch milliseconds": lambda t: [f"{t.replace(tzinfo=UTC).timestamp() * 1000:.0f}"],
    "zulu": lambda t: [f"{t.isoformat()}Z"], "named zone": lambda t: [f"{t + timedelta(hours=1)} CET"],
    "changing zones": lambda t: [f"{(t + timedelta(hours=t.month)).isoformat()}+0{t.month}:00"],
}  # fmt: skip


@pytest.mark.parametrize("form", TIME_FORMS)
def test_times(tmp_path, form):
    series = read(tmp_path, text(time=TIME_FORMS[form]))
    np.testing.assert_array_equal(series.values, VALUES)
    np.testing.assert_array_equal(series.times, np.array(TIMES, "M8[us]"))
    assert series.step == 3 * 3600 and not series.warnings and "'time' (time" in series.notes[0]


def test_dates_that_fit_either_order_are_not_guessed_in_silence(tmp_path):
    content = text(time=lambda t: [f"03/04/2024 {t:%H:%M}"], values=VALUES[:8])
    assert "--month-first" in read(tmp_path, content).warnings[0]
    assert read(tmp_path, content, day_first=False).time_at(0) == datetime(2024, 3, 4)


def test_an_ambiguous_mark_is_refused_until_it_is_settled(tmp_path):
    content = "a;b\n" + "987;1\n1.234;5\n" * 20
    with pytest.raises(ValueError, match=r"line 3 '1.234'.*decimal="):
        read(tmp_path, content)
    assert [read(tmp_path, content, decimal=mark).values[1, 0] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize("line", [2, 3, 250, 402])
def test_a_stray_word_is_a_gap_and_its_line_is_named(tmp_path, line):
    content = with_line(text(), line - 1, "1.5,error,3")
    series = read(tmp_path, content)
    assert series.values.shape == (401, 3) and np.isnan(series.values[line - 2, 1])
    assert f"'error' on line {line}" in series.warnings[0] and not read(tmp_path, content, missing="error").warnings


@pytest.mark.parametrize("line", [2, 4, 250, 402])
@pytest.mark.parametrize("row", ["1.5,2.5", "1.5,2.5,3,4"])
def test_a_ragged_row_is_refused_with_its_line(tmp_path, line, row):
    with pytest.raises(ValueError, match=f"cells on line {line},"):
        read(tmp_path, with_line(text(), line - 1, row))


def test_flags_overrule_the_guesses(tmp_path):
    content = "n,t,a,b\n" + "".join(f"{n},{n / 8},{a},{b}\n" for n, (a, b, _) in enumerate(VALUES))
    assert (read(tmp_path, content).names, read(tmp_path, content).step) == (("a", "b"), 0.125)
    assert read(tmp_path, content, columns=["B", 0]).names == ("b", "n")
    assert read(tmp_path, content, exclude="a").names == ("b",)
    assert read(tmp_path, content, time="n", time_unit="ms").step == pytest.approx(0.001)
    assert read(tmp_path, content, time="none").times is None
    np.testing.assert_array_equal(read(tmp_path, content, rows="30:90").values, VALUES[30:90, :2])
    with pytest.raises(ValueError, match="no column 'z' for columns="):
        read(tmp_path, content, columns="z")


def test_a_transposed_table(tmp_path):
    content = "".join(
        ",".join([name, *map(repr, row.tolist())]) + "\n" for name, row in zip(NAMES, VALUES.T, strict=True)
    )
    assert "--transpose" in read(tmp_path, content).warnings[-1]
    series = read(tmp_path, content, transpose=True)
    assert series.names == NAMES and np.array_equal(series.values, VALUES)


def test_warnings_name_the_cure(tmp_path):
    values = VALUES.copy()
    values[5:9, 0], values[:, 2] = -9999, values[:, 1] * 1.8 + 32
    sentinel, copies = read(tmp_path, text(values=values)).warnings
    assert "--missing=-9999" in sentinel and "'flow' and 'count'" in copies
    assert np.isnan(read(tmp_path, text(values=values), missing=-9999).values).sum() == 4
    lines = text(time=TIME_FORMS["iso"]).splitlines(keepends=True)
    content = "".join(lines[:101] + lines[120:201] + lines[200:301] + lines[250:260])
    said = " ".join(read(tmp_path, content).warnings)
    assert all(words in said for words in ("jump 1 time, first at row 100", "repeat", "backwards", "--split-at-jumps"))
    split = read(tmp_path, content, split_at_jumps=True)
    assert split.breaks == (100, 181, 282) and not split.warnings


def test_empty_lines_in_a_single_column_are_pointed_out(tmp_path):
    content = with_line(text(names=("x",), values=VALUES[:, :1]), 200, "")
    assert "--keep-empty-rows" in read(tmp_path, content).warnings[0]
    assert np.isnan(read(tmp_path, content, keep_empty_rows=True).values[199, 0])


def test_infinite_times_are_unknown(tmp_path):
    series = read(tmp_path, "t,a\n0,5\n1,7\n1e999,6\n1e999,9\n-1e308,2\n5,3\n", time="t")
    np.testing.assert_array_equal(series.times, [0, 1, np.nan, np.nan, np.nan, 5])


def test_too_many_signals_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.delattr(delimited, "RowReader")
    with pytest.raises(ValueError, match=r"5,000 signals.*transpose=True"):
        read(tmp_path, (",".join(["1.5"] * 5000) + "\n") * 3)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    np.testing.assert_array_equal(read_series("-").values, VALUES)


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.integers(2, 5),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, *TIME_FORMS.values()]),
    st.sampled_from(["", "NA", "?"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "A title\n\n", "# note\n"]),
)
def test_random_dialects_round_trip(
    tmp_path, seed, dims, delimiter, mark, quoted, named, time, gap, end, encoding, title
):
    values = (walk(150, dims, seed) * 10.0 ** (seed % 5)).round(2)
    values[np.random.default_rng(seed).integers(150, size=9), 1] = np.nan
    names = tuple(f"größe {dim}" for dim in range(dims)) if named else ()
    time = None if not named and time in (TIME_FORMS["serial"], TIME_FORMS["digits"]) else time  # mere numbers, unnamed
    content = title + text(
        delimiter,
        lambda x: gap if x != x else repr(x).replace(".", mark),
        names,
        time,
        lambda cell: f'"{cell}"' if quoted or delimiter in cell else cell,
        values,
        end,
    )
    series = read(tmp_path, content.encode(encoding))
    np.testing.assert_array_equal(series.values, values)
    assert series.names == (names or None)


def test_mangled_files_never_crash_the_reader():
    from .fuzz_text import faults

    assert faults(seed=0, count=150) == []

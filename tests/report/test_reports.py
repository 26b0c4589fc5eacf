"""What is written: JSON, CSV, pictures and the page."""

import csv
import json
import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from momenti_gpu import Series, find_motifs, find_occurrences, find_patterns, load_result
from momenti_gpu.tasks.pairs import words
from tests.making import SAMPLES, SPANS, planted, walk, with_places_of_three_lengths

HOSTILE = ("=1+1", "<script>document.title='ran'</script>", "$x_1$ $\\bad$", "[red]\x1b[31m;@x")
FRAME = pd.DataFrame(planted(), pd.date_range("2024-01-01", periods=900, freq="min"), HOSTILE)


@pytest.fixture(scope="module")
def result():
    return find_motifs(FRAME, 40, k=2, n_dims=(2, 4))


def refuse(constant):
    pytest.fail(f"{constant} is not JSON")


@pytest.mark.parametrize(
    "times",
    [
        None,
        np.arange(900) / 4,
        pd.date_range("2024-01-01", periods=900, freq="h", tz="Asia/Tokyo"),
        pd.date_range("2024-01-01", periods=900, freq="2777777ns"),
        pd.timedelta_range("-1h", periods=900, freq="1500ms"),
    ],
    ids=["none", "seconds", "zoned", "nanoseconds", "durations"],
)
def test_json_is_strict_and_opens_whole(tmp_path, times):
    values = planted()
    values[500:540] = values[300:340]  # at distance 0, the contrast is infinite
    series = pd.DataFrame(values, times) if isinstance(times, pd.Index) else Series(values, times=times)
    result = find_motifs(series, 40, k=2, n_dims="all")
    result = replace(result, occurrences=[find_occurrences(series, motif) for motif in result.motifs])
    result.save(path := tmp_path / "a.json")
    assert json.loads(path.read_text(), parse_constant=refuse)["format_version"] == 2
    loaded = load_result(path)
    assert loaded == result and find_occurrences(series, loaded.motifs[3]) == result.occurrences[3]


def test_a_result_of_format_2_still_opens():
    result = load_result(SAMPLES / "result-2.json")
    assert [(motif.dim_names, motif.significant) for motif in result.motifs] == [(("a", "c"), True)] * 2


def test_a_result_of_format_1_still_opens():
    result = load_result(SAMPLES / "result-1.json")
    first = result.motifs[0]
    assert (first.starts, first.dims, first.dim_names, first.times[0]) == (
        (100, 700),
        (1, 2),
        ("b", "c"),
        datetime(2024, 1, 1, 1, 40),
    )
    assert (
        len(result.motifs),
        len(result.occurrences[0]),
        result.suggested_n_dims,
        result.arguments["k"],
    ) == (4, 2, 2, 2)


def test_other_files_are_refused(tmp_path, result):
    result.save(path := tmp_path / "a.json")
    stored = path.read_text()
    for content, said in (
        (stored[:-99], "damaged"),
        ("[]", "not a saved"),
        (stored.replace('_version": 2', '_version": 3'), "newer"),
    ):
        path.write_text(content)
        with pytest.raises(ValueError, match=said):
            load_result(path)


def test_nothing_is_overwritten_unasked_or_left_half_written(tmp_path, result, monkeypatch):
    (path := tmp_path / "a.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="force=True"):
        result.save(path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", full)
        result.save(path, force=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.csv", "mine")]
    result.save(path, force=True)
    assert "start_a" in path.read_text()


def test_rows(tmp_path, result):
    frame = result.to_frame()
    assert (
        frame["start_a"].tolist() == [motif.starts[0] for motif in result.motifs]
        and frame["time_a"][0] == FRAME.index[100]
    )
    result.save(path := tmp_path / "a.csv")
    for delimiter in ",;":
        cells = [
            cell for row in csv.reader(path.read_text("utf-8-sig").splitlines(), delimiter=delimiter) for cell in row
        ]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@")) or "\x1b" in cell]
    assert pd.read_csv(path)["distance"].tolist() == pytest.approx(frame["distance"].tolist())
    assert "<table>" in result._repr_html_() and "<script" not in result._repr_html_()


def test_sureness_is_rounded_down(result):
    said = [words.sureness(replace(result.motifs[0], miss_probability=miss)) for miss in (0.0, 0.01, 0.00994, 1e-9)]
    assert said == ["proved", "99% sure", "99% sure", "99.9999% sure"]


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_pictures_keep_names_as_text(tmp_path, result, suffix, magic):
    result.save(path := tmp_path / f"a.{suffix}", series=FRAME)
    assert path.read_bytes().startswith(magic) and b"<script" not in re.sub(rb"<!--.*?-->", b"", path.read_bytes())


def test_motifs_are_marked_only_on_their_own_dimensions():
    values = np.hstack([planted(), walk(900, 60, 5)])
    signals, overlay = find_motifs(values, 40).plot(values).axes[:2]
    lanes = [text.get_text() for text in signals.get_yticklabels()]
    marked = {
        lanes[round(-patch.get_paths()[0].vertices[:, 1].mean())] for patch in signals.collections if patch.get_alpha()
    }
    assert marked == {"1", "2"} and len(lanes) <= 16 and len(overlay.lines) == 4


def test_each_place_is_marked_at_its_own_length(monkeypatch):
    found = with_places_of_three_lengths(monkeypatch, values := planted())
    [bars] = [patch for patch in found.plot(values).axes[0].collections if patch.get_alpha()]
    assert [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in bars.get_paths()] == [*SPANS]


def test_a_stored_result_is_known_by_its_content_and_not_its_name(tmp_path):
    for sample, name, kind in (("profile-1.npz", "a.json", "MatrixProfile"), ("discords-1.json", "b.npz", "Discords")):
        (tmp_path / name).write_bytes((SAMPLES / sample).read_bytes())
        assert type(load_result(tmp_path / name)).__name__ == kind
    np.savez(tmp_path / "other.npz", distances=np.ones(3), about='{"format": "something else"}')
    with pytest.raises(ValueError, match="not a saved result"):
        load_result(tmp_path / "other.npz")


def test_a_picture_needs_the_series_that_was_searched(tmp_path, result):
    with pytest.raises(ValueError, match="not the series"):
        result.plot(FRAME[:500])
    with pytest.raises(ValueError, match="series="):
        result.save(tmp_path / "a.png")


def test_a_result_with_no_motif_can_be_written(tmp_path):
    values = np.full((200, 2), np.nan)
    for suffix in ("json", "csv", "png", "html"):
        find_motifs(values, 20).save(tmp_path / f"a.{suffix}", series=values)
    assert "No motif exists" in (tmp_path / "a.html").read_text() and load_result(tmp_path / "a.json").motifs == []


def test_matches_are_stored_whole_and_format_1_still_opens(tmp_path):
    found = find_occurrences(FRAME, FRAME.iloc[100:140, 1:3])
    found.save(path := tmp_path / "a.json")
    for loaded in (load_result(path), load_result(SAMPLES / "occurrences-1.json")):
        assert [(each.start, each.time) for each in loaded] == [(100, FRAME.index[100]), (700, FRAME.index[700])]
        assert np.allclose(loaded.query, found.query) and loaded.plot(FRAME)
        assert {"readings": found.searched["readings"]} | loaded.searched == found.searched  # The sample has none.
    assert load_result(path) == found


def test_no_match_can_be_written_and_a_patterns_own_occurrences_say_where_to_go(tmp_path):
    for suffix in ("json", "csv", "png", "html"):
        find_occurrences(FRAME, walk(40, 4, 9), 0.1).save(tmp_path / f"a.{suffix}", series=FRAME)
    own = find_patterns(FRAME, 40).patterns[0].occurrences
    assert "2 occurrences within" in str(own) and len(own.to_frame()) == 2
    with pytest.raises(ValueError, match="part of another result"):
        own.plot(FRAME)

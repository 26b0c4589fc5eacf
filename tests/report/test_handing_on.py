"""What a result says of its files, and its exports, each read back by the library that it is for."""

import json

import numpy as np
import pandas as pd
import pytest

import momenti_gpu as mg
from momenti_gpu.system.advice import without_advice
from tests.making import momenti, planted

VALUES = planted(1500)
SEARCHES = {
    "motif 1": lambda series: mg.find_motifs(series, "400ms"),
    "pattern 1": lambda series: mg.find_patterns(series, 40, k=1, size=2),
    "match": lambda series: mg.find_occurrences(series, VALUES[1300:1340, 1:3], 3, dims=[1, 2]),
    "upset": lambda series: mg.find_events(series, {"upset": pd.DataFrame(VALUES[1300:1340, 1:3], columns=["b", "c"])}),
}


@pytest.fixture
def file(tmp_path):
    np.savez(tmp_path / "a.npz", values=VALUES, columns=["a", "b", "c", "d"], units=["V", "V", "", "m/s"])
    return tmp_path / "a.npz"


def test_a_stored_result_can_read_its_file_again(file, tmp_path):
    flags = "--rows", "50:1400", "--columns", "b,c", "--missing=-200", "--rate", 100, "--fill", "1s"
    momenti("find", file, "-w", 40, *flags, "-o", tmp_path / "a.json")
    [source] = (result := mg.load_result(tmp_path / "a.json")).sources
    assert result.sources == json.loads((tmp_path / "a.json").read_text())["sources"]
    assert source["name"] == "a.npz" and source["first_row"] + result.motifs[0].starts[0] == 100
    again = mg.read_series(file, **source["options"])
    assert np.array_equal(again.values, VALUES[50:1400, 1:3]) and again.units == ("V", "")


@pytest.mark.parametrize("kind", SEARCHES)
def test_places_are_bids_events_and_annotations_from_the_start_of_the_file(file, tmp_path, kind):
    result = SEARCHES[kind](mg.read_series(file, rate=100, rows="30:")[20:])
    result.save(tmp_path / "a_events.tsv")
    table = pd.read_csv(tmp_path / "a_events.tsv", sep="\t")
    assert list(table)[:3] == ["onset", "duration", "trial_type"] and set(table.trial_type) == {kind}
    np.testing.assert_allclose(table[["onset", "duration"]], [[1, 0.4], [13, 0.4]], atol=0.03)
    assert result.to_annotations().onset.tolist() == table.onset.tolist()
    assert kind == "motif 1" or result.to_frame().start.is_monotonic_increasing


def test_an_mne_recording_goes_in_and_takes_its_annotations():
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(
        VALUES.T, mne.create_info(list("abcd"), 100, ["stim", "eeg", "eeg", "eeg"]), 500, verbose=False
    )
    result = mg.find_motifs(raw, "400ms")
    assert result.motifs[0].dim_names == ("b", "c") and "'a'" in result.warnings[0]
    events, _ = mne.events_from_annotations(raw.set_annotations(result.to_annotations()), verbose=False)
    assert (events[:, 0] - raw.first_samp).tolist() == [100, 1300]


def test_each_caller_is_told_of_a_rate_in_its_own_terms(file, tmp_path):
    for call in (lambda: mg.find_motifs(VALUES, "1s"), lambda: mg.find_motifs(VALUES, 40).save(tmp_path / "a.tsv")):
        with pytest.raises(ValueError, match="rate=") as error:
            call()
        assert "--" not in str(error.value)
    with pytest.raises(ValueError, match="100 rows a second"):
        mg.find_motifs(mg.read_series(file, rate=100), 40, rate=50)
    assert "give --rate" in momenti("find", file, "-w", 40, "-o", tmp_path / "a.tsv").stderr


@pytest.mark.parametrize(
    ("message", "kept"),
    [
        (
            "Times jump twice. Nothing was reordered: pass split_at_jumps=True (--split-at-jumps).",
            "Times jump twice. Nothing was reordered.",
        ),
        ("3 places stand out. There may be more: raise k.", "3 places stand out. There may be more."),
        ("No NVIDIA driver was found: install one. It ran on the CPU.", ""),
        ("Left out, as they do not hold numbers: 'x-y'.", "Left out, as they do not hold numbers: 'x-y'."),
    ],
)
def test_a_page_keeps_the_cause_and_drops_the_cure(message, kept):
    assert without_advice(message) == kept

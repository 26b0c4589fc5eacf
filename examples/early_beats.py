"""Finds the early beats of half an hour of a Holter record: learns the beat, and looks at the intervals."""

import matplotlib.pyplot as plt
from recorded import recorded

from momenti_gpu import find_events, find_patterns, read_series

ORIGIN = (
    "It is record 100 of the MIT-BIH Arrhythmia Database (Moody and Mark 2001), at physionet.org/content/mitdb. "
    "read_series reads its 100.hea as well."
)
ecg = read_series(recorded("data/mitdb_100.npz", ORIGIN), rate=360)

beat = find_patterns(ecg[:30_000], ("500ms", "1500ms"), k=1).patterns[0]
beats = find_events(ecg, {"beat": beat}).to_frame()
early = beats[beats.interval < 0.85 * beats.interval.rolling(9, center=True, min_periods=1).median()]
early[["time", "peak", "interval"]].to_csv("early_beats.csv", index=False)
print(f"{len(early)} of {len(beats):,} beats are early.")

figure, (all_beats, first) = plt.subplots(2, figsize=(10, 5), layout="constrained")
all_beats.plot(beats.time / 60, beats.interval, ".", color="silver", label="beats")
all_beats.plot(early.time / 60, early.interval, "o", color="#D55E00", label=f"{len(early)} early beats")
all_beats.set(xlabel="minutes", ylabel="seconds since the last beat", title="Early beats in a Holter record")
all_beats.legend(loc="upper left")
strip = ecg[early.peak.iloc[0] - 1100 :][:2200]
first.plot(strip.times, strip["MLII"], color="grey")
first.axvspan(*ecg.times[[early.peak.iloc[0] - 40, early.peak.iloc[0] + 40]], color="#D55E00", alpha=0.25)
first.set(xlabel="seconds", ylabel="lead MLII", title="The first of them")
figure.savefig("early_beats.png", dpi=130)

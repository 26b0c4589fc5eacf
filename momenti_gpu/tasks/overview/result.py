"""What `momenti report` shows: the events of a series' own patterns, and its anomalies."""

from dataclasses import replace
from typing import Any

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.outputs import PICTURES
from momenti_gpu.report.parts import Finding, Text, Timeline
from momenti_gpu.report.result import Shown
from momenti_gpu.report.rows import in_order_of_time
from momenti_gpu.report.words import dim_labels, length_text, names_text, place_text, plural, time_taken_text
from momenti_gpu.tasks.anomalies.result import Anomalies
from momenti_gpu.tasks.events.result import Event, Events
from momenti_gpu.tasks.patterns.result import Patterns

ODD = "anomalies"
TERMS = {
    "pattern, event": "A shape that recurs more than chance would have it; and each time that it does.",
    "anomaly": "A stretch that is more unlike the rest of the series than chance would explain.",
    "strangeness": "How unlike the rest each row is. It only compares the rows of this series.",
}


class Overview(Shown):
    """Implements `Presentable`, which documents its methods. Only what stands out from chance is shown."""

    _suffixes = (".html", ".csv", ".tsv", *PICTURES)
    _curve_label = "higher is\nstranger"

    def __init__(self, patterns: Patterns, events: Events, anomalies: Anomalies) -> None:
        self.patterns, self.events = [each for each in patterns.patterns if each.significant], events
        self.anomalies = replace(anomalies, anomalies=[each for each in anomalies.anomalies if each.significant])
        self.complete = patterns.complete and events.complete and anomalies.complete
        self.warnings = [
            *dict.fromkeys([*patterns.warnings, *events.warnings * bool(self.patterns), *anomalies.warnings])
        ]
        self.searched, self.step = events.searched, events.sources[0]["step"]
        self.arguments = {"k": patterns.arguments["k"], "window": patterns.arguments["window"], "normalize": True}
        self.stats = replace(patterns.stats, seconds=sum(each.stats.seconds for each in (patterns, events, anomalies)))
        self._has_more = len(self.anomalies.anomalies) == anomalies.arguments["k"]

    def _text(self) -> Text:
        odd, by_name = self.anomalies.anomalies, self.events._by_name()
        rows = [
            (f"pattern {each.rank}", own, each.window, each)
            for each in self.patterns
            if (own := by_name.get(each.name or each.rank))
        ]
        count = (
            f"{plural(len(rows), 'pattern')} recur{'s' * (len(rows) == 1)}, {len(self.events.events):,} times in all."
        )
        places = f"{'At least ' * self._has_more}{plural(len(odd), 'place')} {'is' if len(odd) == 1 else 'are'} odd."
        verdict = f"{count if rows else 'Nothing recurs more than by chance.'} {places if odd else 'Nothing is odd.'}"
        found: list[Any] = [
            *rows,
            *(
                (f"anomaly {rank} ({each.kind})", [each], each.end - each.start, each)
                for rank, each in enumerate(odd, 1)
            ),
        ]
        table = {
            "finding": [name for name, *_ in found],
            "count": [f"{len(own):,}" for _, own, *_ in found],
            "length": [length_text(length, self.step) for *_, length, _ in found],
            "signals": [names_text(dim_labels(each.dims, each.dim_names)) for *_, each in found],
            "first": [place_text(self.searched, own[0].recording, own[0].start, own[0].time) for _, own, *_ in found],
        }
        return Text(
            "finding", len(found), self.events._text().searched, time_taken_text(self.stats),
            verdict if self.complete else f"The search was stopped early. {verdict}", self.complete, [], table, TERMS,
            "Patterns and anomalies",
        )  # fmt: skip

    def _annotated(self) -> dict[str, Any]:
        parts = [each._annotated() for each in (self.events, self.anomalies)]
        names = "trial_type", "recording", "start", "end", "time"
        return in_order_of_time({name: [cell for part in parts for cell in part[name]] for name in names})

    def _columns(self) -> dict[str, Any]:
        places = self._annotated()
        return {"finding": places.pop("trial_type")} | places

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        odd = [
            each._replace(name=f"odd {each.name}", title=f"Anomaly {each.name}")
            for each in self.anomalies._findings(recordings, most // 2, with_matches)
        ]
        return self.events._findings(recordings, most - len(odd), with_matches) + odd

    def _curves(self) -> dict[str, Array]:
        return {"strangeness": self.anomalies.scores}

    def _timeline(self) -> Timeline | None:
        odd = [
            Event(
                ODD,
                each.recording,
                each.start,
                each.end,
                each.peak,
                each.time,
                0,
                (each.end - each.start) * (self.step or 1),
                None,
            )
            for each in self.anomalies.anomalies
        ]
        lanes = {"patterns": [*self.events.arguments["patterns"], {"name": ODD}]}
        timeline = replace(self.events, events=[*self.events.events, *odd], arguments=lanes)._timeline()
        return (
            timeline._replace(lanes={name: own for name, own in timeline.lanes.items() if len(own)})
            if odd or self.events.events
            else None
        )

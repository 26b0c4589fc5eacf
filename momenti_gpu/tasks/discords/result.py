"""What `find_discords` returns."""

from dataclasses import dataclass, field
from typing import Any, Self

from momenti_gpu.problem.series import Recordings, Time
from momenti_gpu.report.parts import Finding, Place, Text
from momenti_gpu.report.result import BaseResult
from momenti_gpu.report.stats import Stats
from momenti_gpu.report.stored import Format, record_from_json, record_to_json
from momenti_gpu.report.words import (
    dim_labels,
    length_text,
    moment_text,
    names_text,
    place_text,
    time_taken_text,
    windows_text,
)

TERMS = {
    "discord": "A window that is far from even the one most like it. Every series has some, so look at them.",
    "nearest window": "That most alike one. The distance is to it, in the signals where the two differ most.",
}
COLUMNS = (
    "rank", "recording", "start", "time", "window", "distance", "dims", "dim_names", "neighbor_recording", "neighbor",
    "neighbor_time", "confirmed",
)  # fmt: skip


@dataclass(frozen=True)
class Discord:
    """A window that is far from even its nearest partner.

    Attributes:
        recording: Which one it lies in, from 0.
        start: Its first row there.
        time: Of that row, or None where the input had no times.
        window: Its length in rows.
        distance: To its nearest partner, summed over `dims`.
        dims: The dimensions in which the two differ most, ascending.
        dim_names: The names of `dims`, or None where the input had none.
        dim_distances: In each of `dims`.
        neighbor: The first row of that partner.
        neighbor_recording: The recording that it lies in.
        neighbor_time: Of that row.
        rank: From 1.
        confirmed: False where a search was stopped before it had proved this one.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_discords
        >>> series = np.sin(np.arange(1000)[:, None] / 8 + [0, 1, 2])
        >>> series[600:640, 1] = 0
        >>> [discord] = find_discords(series, 50).discords
        >>> 550 < discord.start < 640, discord.dims
        (True, (1,))
    """

    recording: int
    start: int
    time: Time | None
    window: int
    distance: float
    dims: tuple[int, ...]
    dim_names: tuple[str, ...] | None
    dim_distances: tuple[float, ...]
    neighbor: int
    neighbor_recording: int
    neighbor_time: Time | None
    rank: int
    confirmed: bool


@dataclass(frozen=True)
class Discords(BaseResult):
    """What `find_discords` returns.

    Attributes:
        discords: The most unusual first. None overlaps an earlier one.
        stats: How the search ran.
        warnings: What may be wrong with the input or the answer, in sentences.
        complete: False when the search was stopped before its end.
        arguments: Those that define the search, with the defaults filled in.
        searched: The `rows` of each recording, and the `dims`, `names` and `sources`.

    Example:
        >>> import numpy as np
        >>> from momenti_gpu import find_discords
        >>> found = find_discords(np.random.default_rng(0).standard_normal((1000, 3)), 50, k=2)
        >>> len(found.discords), found.complete
        (2, True)
    """

    discords: list[Discord]
    stats: Stats
    warnings: list[str]
    complete: bool
    arguments: dict[str, Any] = field(repr=False)
    searched: dict[str, Any] = field(repr=False)

    _format = Format("momenti-discords", 1)

    def _places(self, discord: Discord) -> list[str]:
        """Words its own place, and its neighbour's."""
        own = discord.recording, discord.start, discord.time
        other = discord.neighbor_recording, discord.neighbor, discord.neighbor_time
        return [place_text(self.searched, *place) for place in (own, other)]

    def _text(self) -> Text:
        discords = self.discords
        searched = windows_text(self.searched, self.arguments["window"])
        table = {
            "rank": [f"{discord.rank}{'?' * (not discord.confirmed)}" for discord in discords],
            "start": [self._places(discord)[0] for discord in discords],
            "dimensions": [", ".join(dim_labels(discord.dims, discord.dim_names)) for discord in discords],
            "distance": [f"{discord.distance:.5g}" for discord in discords],
            "nearest window": [self._places(discord)[1] for discord in discords],
        }
        if not self.complete:
            verdict = "The search was stopped early. A rank with a question mark is only the best guess so far."
        else:
            verdict = "It is proved that no window is more unusual." if discords else "No window has a partner."
        how = time_taken_text(self.stats)
        return Text("discord", len(discords), searched, how, verdict, self.complete, [], table, TERMS)

    def _columns(self) -> dict[str, list[Any]]:
        return {name: [getattr(discord, name) for discord in self.discords] for name in COLUMNS}

    def _annotated(self) -> dict[str, Any]:
        ends = [each.start + self.arguments["window"] for each in self.discords]
        return self._columns() | {"end": ends, "trial_type": [f"discord {each.rank}" for each in self.discords]}

    def _own_json(self) -> dict[str, Any]:
        return {"discords": [*map(record_to_json, self.discords)]}

    @classmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        return cls([Discord(**record_from_json(entry)) for entry in stored["discords"]], **shared)

    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        return [self._finding(recordings, discord) for discord in self.discords[:most]]

    def _finding(self, recordings: Recordings, discord: Discord) -> Finding:
        """Lays one discord beside its nearest window."""
        spots = (discord.recording, discord.start), (discord.neighbor_recording, discord.neighbor)
        own, other = (
            Place(recording, start, start + discord.window, discord.distance, time, caption)
            for (recording, start), time, caption in zip(
                spots, (discord.time, None), ("the discord", "its nearest window"), strict=True
            )
        )
        legends = [" ".join(each) for each in zip(("at", "its nearest, at"), self._places(discord), strict=True)]
        shapes = [recordings.window(*spot, discord.window)[:, discord.dims] for spot in spots]
        labels = dim_labels(discord.dims, discord.dim_names)
        length = length_text(discord.window, recordings.parts[discord.recording].step)
        where = moment_text(self.searched, (discord.recording, discord.start, discord.time))
        return Finding(
            str(discord.rank), f"distance {discord.distance:.4g}",
            f"The {length} from {where} are unlike the rest, most of all in {names_text(labels)}.", discord.window,
            discord.dims, labels, [own], dict(zip(legends, shapes, strict=True)), reference=legends[1], partner=other,
        )  # fmt: skip

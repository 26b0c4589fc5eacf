"""Discords as the report package reads them."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings
from momenti_gpu.report.presenter import Finding, Place, Text
from momenti_gpu.report.stored import Format, time_to_json
from momenti_gpu.report.words import dim_labels, length_text, moment_text, names_text, place_text, windows_text

if TYPE_CHECKING:
    from .result import Discord, Discords

DISCORDS_FORMAT = Format("momenti-discords", 1)
TERMS = {
    "discord": "A window that is far from even the one most like it. Every series has some, so look at them.",
    "nearest window": "That most alike one. The distance is to it, in the signals where the two differ most.",
}
COLUMNS = (
    "rank", "recording", "start", "time", "window", "distance", "dims", "dim_names", "neighbor_recording", "neighbor",
    "neighbor_time", "confirmed",
)  # fmt: skip


class DiscordPresenter:
    """Implements `Presenter`, which documents its methods."""

    def __init__(self, result: Discords) -> None:
        self.result = result

    def _places(self, discord: Discord) -> list[str]:
        """Its own, and its neighbour's."""
        own = discord.recording, discord.start, discord.time
        other = discord.neighbor_recording, discord.neighbor, discord.neighbor_time
        return [place_text(self.result.searched, *place) for place in (own, other)]

    def text(self) -> Text:
        result, discords = self.result, self.result.discords
        searched = windows_text(result.searched, result.arguments["window"])
        table = {
            "rank": [f"{discord.rank}{'?' * (not discord.confirmed)}" for discord in discords],
            "start": [self._places(discord)[0] for discord in discords],
            "dimensions": [", ".join(dim_labels(discord.dims, discord.dim_names)) for discord in discords],
            "distance": [f"{discord.distance:.5g}" for discord in discords],
            "nearest window": [self._places(discord)[1] for discord in discords],
        }
        if not result.complete:
            verdict = "The search was stopped early. A rank with a question mark is only the best guess so far."
        else:
            verdict = "It is proved that no window is more unusual." if discords else "No window has a partner."
        how = f"It took {result.stats.seconds:.2f} s on the {result.stats.backend} backend."
        return Text("discord", len(discords), searched, how, verdict, result.complete, [], table, TERMS)

    def columns(self) -> dict[str, list[Any]]:
        return {name: [getattr(discord, name) for discord in self.result.discords] for name in COLUMNS}

    def stored(self) -> dict[str, Any]:
        discords = [
            vars(discord) | {name: time_to_json(getattr(discord, name)) for name in ("time", "neighbor_time")}
            for discord in self.result.discords
        ]
        return (
            DISCORDS_FORMAT.heading() | vars(self.result) | {"discords": discords, "stats": asdict(self.result.stats)}
        )

    def curves(self) -> dict[str, Array]:
        return {}

    def findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        return [self._finding(recordings, discord) for discord in self.result.discords[:most]]

    def _finding(self, recordings: Recordings, discord: Discord) -> Finding:
        """One discord."""
        own, other = self._places(discord)
        lines = {
            f"at {own}": recordings.window(discord.recording, discord.start, discord.window),
            f"its nearest, at {other}": recordings.window(discord.neighbor_recording, discord.neighbor, discord.window),
        }
        labels = dim_labels(discord.dims, discord.dim_names)
        length = length_text(discord.window, recordings.parts[discord.recording].step)
        where = moment_text(self.result.searched, (discord.recording, discord.start, discord.time))
        return Finding(
            str(discord.rank), f"distance {discord.distance:.4g}",
            f"The {length} from {where} are unlike the rest, most of all in {names_text(labels)}.", discord.window,
            discord.dims, labels,
            [Place(discord.recording, discord.start, discord.distance, discord.time, "the discord")],
            {legend: shape[:, discord.dims] for legend, shape in lines.items()}, reference=[*lines][1],
            partner=Place(discord.neighbor_recording, discord.neighbor, discord.distance, None, "its nearest window"),
        )  # fmt: skip

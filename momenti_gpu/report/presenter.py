"""What a result tells this package about itself. Every table, picture, page and file is made from these alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Time


class Place(NamedTuple):
    """Where one window of a finding lies."""

    recording: int
    start: int
    distance: float
    time: Time | None
    caption: str = ""  # where it is not simply one of the occurrences


class Text(NamedTuple):
    """A result in words, the same on a terminal, in a notebook and on the page."""

    noun: str  # for one finding: "motif"
    total: int  # of findings
    searched: str
    how_it_ran: str
    verdict: str
    is_reassuring: bool  # whether the verdict is good news
    notes: list[str]
    table: dict[str, list[str]]  # the cells under each heading
    terms: dict[str, str]  # what its own words mean
    title: str = ""  # where the noun's plural will not do
    keys: int = 1  # the leading columns that name a row
    lists: Sequence[tuple[str, dict[str, list[str]], str]] = ()  # further tables, each between two sentences


class Finding(NamedTuple):
    """One thing that was found, as it is drawn."""

    name: str  # marks it on the signals
    facts: str  # follow its name in a title
    sentence: str  # says what it is, to somebody who knows none of the terms
    window: int
    dims: tuple[int, ...]
    labels: list[str]  # of the dimensions
    marked: Sequence[Place]  # on the signals
    lines: dict[str, Array]  # one or two (window, d) shapes that are drawn in full, by their legends
    matches: Sequence[Place] = ()  # closest first; the first few are drawn faintly behind
    measured_from: str = ""  # what their distances are to
    title: str = ""  # where its noun and name will not do
    reference: str = ""  # the legend of the line that its places are compared with; by default the first
    has_units: bool = True  # False where the lines are normalised already
    partner: Place | None = None  # of the one that is marked

    @property
    def places(self) -> Sequence[Place]:
        """All that can be looked at, the most telling first."""
        return self.matches or [*self.marked, *filter(None, [self.partner])]


class Presenter(Protocol):
    """One result, seen from here."""

    @property
    def result(self) -> Any:
        """It has `searched`, `arguments` and `warnings`."""

    def text(self) -> Text:
        """The result in words."""

    def columns(self) -> dict[str, Any]:
        """The result as a frame. A cell is a number, a time, text, a tuple of those, or None."""

    def stored(self) -> dict[str, Any]:
        """The whole result as JSON, with its format and version."""

    def curves(self) -> dict[str, Array]:
        """What it has for every window, by legend. They are drawn under the signals."""

    def findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        """The leading ones. Only `with_matches` may it search the series for more."""


def searched_recordings(presenter: Presenter, series: Any) -> Recordings:
    """Refuses a series of another shape than the one that was searched."""
    recordings, searched = gather(series), presenter.result.searched
    if not searched:
        raise ValueError("These occurrences are part of another result: plot or save that one.")
    if [len(part) for part in recordings.parts] != searched["rows"] or recordings.dims != searched["dims"]:
        raise ValueError(
            f"This is not the series that was searched, which had {sum(searched['rows']):,} rows and "
            f"{searched['dims']} dimensions: pass that one."
        )
    return recordings

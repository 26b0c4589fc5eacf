"""The parts that a result is shown from. Every table, picture and page is made from these alone."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, ClassVar, NamedTuple

from momenti_gpu.io.archive import paths_in
from momenti_gpu.io.inputs import gather
from momenti_gpu.problem.arrays import Array
from momenti_gpu.problem.series import Recordings, Time, reading_of


class Place(NamedTuple):
    """Where one occurrence of a finding lies. Each has its own length."""

    recording: int
    start: int
    end: int  # The row after its last.
    distance: float
    time: Time | None
    caption: str = ""  # It is set where it is not simply one of the occurrences.


class Text(NamedTuple):
    """A result in words, the same on a terminal, in a notebook and on the page."""

    noun: str  # One finding is called this, such as "motif".
    total: int  # There are so many findings.
    searched: str
    how_it_ran: str
    verdict: str
    is_reassuring: bool  # The verdict is good news.
    notes: list[str]
    table: dict[str, list[str]]  # Each heading has its cells.
    terms: dict[str, str]  # They say what its own words mean.
    title: str = ""  # It is set where the noun's plural will not do.
    naming_columns: int = 1  # So many leading columns say which row is which.
    lists: Sequence[tuple[str, dict[str, list[str]], str]] = ()  # These are further tables, each between two sentences.


class Finding(NamedTuple):
    """One thing that was found, as it is drawn."""

    name: str  # It marks it on the signals.
    facts: str  # They follow its name in a title.
    sentence: str  # It says what it is, to somebody who knows none of the terms.
    window: int  # The length of its lines. A place of another length is stretched to it.
    dims: tuple[int, ...]
    labels: list[str]  # They name the dimensions.
    marked: Sequence[Place]  # These are marked on the signals.
    lines: dict[str, Array]  # One or two (window, d) shapes are drawn in full, with these legends.
    matches: Sequence[Place] = ()  # They come closest first. A few are drawn faintly behind.
    measured_from: str = ""  # Their distances are to this.
    title: str = ""  # It is set where its noun and name will not do.
    reference: str = ""  # Its places are compared with the line of this legend, or else with the first.
    has_units: bool = True  # It is False where the lines are normalised already.
    partner: Place | None = None  # The marked place is compared with this one.

    @property
    def places(self) -> Sequence[Place]:
        """Lists all that can be looked at, the most telling first."""
        return self.matches or [*self.marked, *filter(None, [self.partner])]


class Timeline(NamedTuple):
    """When things of a few kinds happened. It can be drawn without the series."""

    lanes: dict[str, Array]  # Each name has its (count, 2) starts and ends.
    first: float
    last: float
    unit: str  # It is "row", "s", or "date": seconds from 1970, as the wall clock shows them.


class Presentable(ABC):
    """What each kind of result must tell about itself.

    As in a named tuple, the underscores only keep these methods out of the public interface: this package calls them.
    """

    warnings: Sequence[str]
    arguments: dict[str, Any]
    searched: dict[str, Any]
    _curve_label: ClassVar[str] = "distance to the\nnearest window"

    @abstractmethod
    def _text(self) -> Text:
        """Puts the result in words."""

    @abstractmethod
    def _columns(self) -> dict[str, Any]:
        """Gives the columns of its frame. A cell is a number, a time, text, a tuple of those, or None."""

    @abstractmethod
    def _findings(self, recordings: Recordings, most: int, with_matches: bool) -> list[Finding]:
        """Gives the leading findings. Only `with_matches` may it search the series for more of their places."""

    def _annotated(self) -> dict[str, Any]:
        """Gives a row for each place, with at least its `recording`, `start`, `end` and `trial_type`."""
        raise ValueError("This result has no places to annotate: use its table.")

    def _download(self, findings: list[Finding]) -> dict[str, Any]:
        """Gives the table that its page hands out."""
        return self._columns()

    def _curves(self) -> dict[str, Array]:
        """Gives what it has for every window, by legend. The curves are drawn under the signals."""
        return {}

    def _timeline(self) -> Timeline | None:
        """Gives its findings in time, where counting them makes sense."""
        return None


def sources_of(result: Presentable) -> list[dict[str, Any]]:
    """Says of each recording which file it is from, where in it, and how that was read."""
    names = result.searched.get("sources", [])
    readings = result.searched.get("readings") or [reading_of(None)] * len(names)
    return [{"name": name and PurePath(name).name} | own for name, own in zip(names, readings, strict=True)]


def shown_recordings(result: Presentable, series: Any) -> Recordings | None:
    """Gives the series to draw, or None where a result has a timeline to show without it."""
    if result._timeline() and (series is None or paths_in(series)):
        return None
    if series is None:
        raise ValueError("A picture or a page shows the signals, which a result does not keep: pass series=.")
    return searched_recordings(result, series)


def searched_recordings(result: Presentable, series: Any) -> Recordings:
    """Gathers the series, and refuses one of another shape than the one that was searched."""
    recordings, searched = gather(series), result.searched
    if not searched:
        raise ValueError("These occurrences are part of another result: plot or save that one.")
    if [len(part) for part in recordings.parts] != searched["rows"] or recordings.dims != searched["dims"]:
        raise ValueError(
            f"This is not the series that was searched, which had {sum(searched['rows']):,} rows and "
            f"{searched['dims']} dimensions: pass that one."
        )
    return recordings

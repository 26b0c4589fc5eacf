"""The classes that every result inherits. They give it its frame, picture, files and displays."""

import os
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar, Self

from momenti_gpu.system.storage import write_atomically

from . import annotations, notebook, rows
from .outputs import FORMATS, PICTURES, check_output
from .parts import Presentable, sources_of
from .stats import Stats
from .stored import Format, json_text, read_stored


class Shown(Presentable):
    """All that can be made of some findings, short of a file that opens again."""

    _suffixes: ClassVar[Sequence[str]] = FORMATS

    @property
    def sources(self) -> list[dict[str, Any]]:
        """Where each recording came from.

        Each has the file's `name`, the `first_row` and `first_second` in it that a start of 0 means, the `step` in
        seconds, how many values were `filled`, and the `options` with which `read_series` reads it again.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs, read_series
            >>> np.save("run.npy", np.random.default_rng(0).standard_normal((1000, 3)))
            >>> [source] = find_motifs(read_series("run.npy", rows="100:"), 50).sources
            >>> source["name"], source["first_row"], source["options"]
            ('run.npy', 100, {'rows': '100:'})
        """
        return sources_of(self)

    def to_annotations(self, recording: int = 0) -> Any:
        """Gives the places as MNE's `Annotations`, in seconds from the start of the file. The series needs a rate.

        Args:
            recording: Which one, where several were searched.

        Returns:
            What `raw.set_annotations` takes.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> find_motifs(series, "500ms", rate=100).to_annotations().onset.tolist()
            [1.0, 7.0]
        """
        return annotations.to_mne(self, recording)

    def to_frame(self) -> Any:
        """Gives the table: a row for each motif, discord or occurrence, and in a matrix profile for each window.

        Occurrences and events are in the order of time. Motifs, discords and anomalies are in that of their rank.

        Returns:
            A pandas DataFrame, or a Polars one where pandas is not installed.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> series[700:750, :2] = series[100:150, :2]
            >>> find_motifs(series, 50).to_frame()["start_b"].to_list()
            [700]
        """
        return rows.to_frame(self)

    def plot(self, series: Any) -> Any:
        """Draws the signals with the findings marked, and under them each finding's windows over each other.

        Args:
            series: The one that was searched, which a result does not keep.

        Returns:
            A Matplotlib figure.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> find_motifs(series, 50).plot(series).savefig("motifs.png")
        """
        from .figure import draw_result

        return draw_result(self, series)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        series: Any = None,
        force: bool = False,
        title: str | None = None,
        note: str | None = None,
    ) -> None:
        """Writes a file, whole or not at all.

        Args:
            path: Ends in .json (which `load_result` opens), .csv, .tsv (a BIDS events table), .html, .png, .svg or
                .pdf. A matrix profile is too long for .json, and has .npz (which `load_result` opens) and .parquet in
                its place. Events have .parquet too.
            series: The one that was searched. The page and the pictures need it, and a profile's table takes its times.
            force: Overwrite a file that exists.
            title: The heading of a page or a picture.
            note: Your own words, which a page shows under its heading.

        Example:
            >>> import numpy as np
            >>> from momenti_gpu import find_motifs
            >>> series = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(axis=0)
            >>> find_motifs(series, 50).save("motifs.html", series=series)
        """
        path = Path(path)
        check_output(path, force, self._suffixes)
        if (suffix := path.suffix.lower()) == ".html":
            from .page import to_html

            content = to_html(self, series, title, note).encode()
        elif suffix in PICTURES:
            content = self.plot(series).titled(title).to_bytes(suffix[1:])
        else:
            content = self._file_content(suffix, series)
        write_atomically(path, content, force)

    def _file_content(self, suffix: str, series: Any) -> bytes:
        """Makes the bytes of a table."""
        if suffix == ".csv":
            return rows.to_csv(self._columns()).encode("utf-8-sig")  # The mark tells Excel the encoding.
        return annotations.to_tsv(self).encode() if suffix == ".tsv" else rows.to_parquet(self)

    def _repr_html_(self) -> str:
        """Shows the table and the picture in a notebook."""
        return notebook.html_display(self)

    def __str__(self) -> str:
        from .plain import plain_text

        return plain_text(self)


class BaseResult(Shown):
    """A subclass is a dataclass. It lists these fields again among its own, as their order is public."""

    stats: Stats | None
    warnings: Sequence[str]
    complete: bool
    _format: ClassVar[Format]

    def __init_subclass__(cls) -> None:
        # A tool that lists a class's own members, as the check of released interfaces does, would miss inherited ones.
        for name in ("to_frame", "to_annotations", "plot", "save", "sources"):
            setattr(cls, name, getattr(cls, name))

    @abstractmethod
    def _own_json(self) -> dict[str, Any]:
        """Gives the fields that only this kind of result has, as they are stored."""

    @classmethod
    @abstractmethod
    def _from_json(cls, stored: dict[str, Any], **shared: Any) -> Self:
        """Undoes `_own_json`. The fields that all results have are in `shared`."""

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        """Undoes `_stored`."""
        shared = {name: stored[name] for name in ("warnings", "complete", "arguments", "searched")}
        if "sources" in stored:
            readings = [{key: value for key, value in own.items() if key != "name"} for own in stored["sources"]]
            shared["searched"] = shared["searched"] | {"readings": readings}
        result = cls._from_json(stored, stats=stored["stats"] and Stats(**stored["stats"]), **shared)
        result._text()  # A value of a wrong type fails here, and not in the hands of whoever shows it.
        return result

    def _stored(self) -> dict[str, Any]:
        """Gives the whole result as JSON, with its format and version."""
        shared = {name: getattr(self, name) for name in ("warnings", "complete", "arguments", "searched")}
        shared["searched"] = {key: value for key, value in self.searched.items() if key != "readings"}
        shared |= {"sources": self.sources} if "readings" in self.searched else {}
        return self._format.heading() | self._own_json() | {"stats": self.stats and asdict(self.stats)} | shared

    def _file_content(self, suffix: str, series: Any) -> bytes:
        return json_text(self._stored()).encode() if suffix == ".json" else super()._file_content(suffix, series)


def load(path: str | os.PathLike[str], kinds: Iterable[Any]) -> Any:
    """Opens a stored result, as whichever of these kinds has the format that the file names."""
    open(path, "rb").close()  # A file that is missing, or may not be read, is not damaged.
    try:
        stored = read_stored(path)
        [kind] = [kind for kind in kinds if kind._format.name == stored["format"]]
        if stored["format_version"] <= kind._format.version:
            return kind._from_stored(stored)
    except MemoryError:
        raise
    except Exception:  # Each reader has its own ways to fail.
        raise ValueError(
            f"{path} is damaged, or is not a saved result: give a .json or .npz file that momenti wrote."
        ) from None
    raise ValueError(f"{path} has the newer format version {stored['format_version']}: upgrade momenti-gpu.")

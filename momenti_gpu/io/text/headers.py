"""What the lines above a table say: its names, which may span several rows, its units, and its settings."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from momenti_gpu.io.cells import kind_of
from momenti_gpu.io.table import ReadError
from momenti_gpu.problem.series import listed

from .rows import Row

MOST_NAME_ROWS = 6
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/].{0,4}|-|[munµkMGh]?(s|m|g|V|A|W|Wh|Hz|Pa|N|J|l|L|bar)|deg ?[CF]?|[CFK]|ppm|rpm|min|h|units?"
    r"|yr|mo|dy|hr|mn|sec"
    r"|(?i:(milli|micro)?(volts?|amps?|seconds?)|[hm]+:[ms:.]+)"
)
_NAMES_KEY = re.compile(r"(?i)\s*((channel|signal|column|variable) )?(name|label|title)s?\s*[:=]\s*")
_OPAQUE = re.compile(r"[0-9A-Fa-f-]{16,}")
_SPARE_NAME = re.compile(r"(?i)comments?|notes?|remarks?|annotations?|events?|start|increment|")
_NUMBER = r"(\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)"
_RATE = re.compile(
    rf"(?i)(?:sampl(?:e|ing)[\s_]?(?:rate|freq(?:uency)?)|export frame rate|\bfs\b|\bActiGraph\b.* at)"
    rf"\W{{0,4}}(?:(k)?Hz\W{{0,6}})?{_NUMBER} ?(k(?=Hz))?(?![\d.]* ?(?:[mµu]?s|sec|min|h\b|hour))"
)
_STEP = re.compile(rf"(?i)^\W*(?:delta_x|sampl(?:e|ing) (?:interval|period)(?: \(s\))?)\W+{_NUMBER}(?: ?s)?(?:\t|$)")
_EPOCH = re.compile(r"(?i)epoch period \(hh:mm:ss\) (\d+):(\d+):(\d+)")


@dataclass
class Header:
    """Names and units have one entry for each column."""

    names: list[str] | None = None
    units: list[str] | None = None
    rows: list[list[str]] = field(default_factory=list)  # The names came from these, which lack their empty cells.
    is_name_short: bool = False
    rate: float | None = None
    start: Any = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def is_setting(row: Row) -> bool:
    """Says whether it is a line such as `Attenuation =,10,1`."""
    return row.cells[0].rstrip().endswith(("=", ":"))


def read_header(above: list[Row], used: int, width: int, delimiter: str, has_names: bool) -> Header:
    """Reads the rows above the data, which has `width` columns, the first `used` of them not empty."""
    header = Header(rate=_stated_rate(above))
    block = _name_rows(above, used, width) if has_names else []
    stated = _stated_names(above) if has_names and not (block and not above[-1].is_comment) else None
    if stated and used <= len(stated) <= width:
        header.names = (stated + [""] * width)[:width]
    elif block:
        _join_names(block, used, width, header)
    elif has_names and above and delimiter != " " and not (above[-1].is_comment or _is_title(above[-1], used)):
        count = len(above[-1].cells)
        mismatch = f"has {count} names on line {above[-1].line}, but {used} cells in each row"
        if delimiter == "," and 1 < count < used:
            raise ReadError(
                f"{mismatch}: if commas also mark decimals, save it with another delimiter; otherwise pass --no-header."
            )
        header.warnings += [f"The file {mismatch}, so the names are not used."] * (count > 1)
    if skipped := len(above) - len(header.rows):
        what = "titles, comments or units" if has_names else "text"
        header.notes.append(f"Skipped {skipped} line{'s' * (skipped > 1)} of {what}, up to line {above[-1].line}.")
    return header


def _cells(row: Row, used: int, width: int) -> list[str]:
    """Tidies the cells, and drops the empty ones past those that are used."""
    names = [" ".join(cell.split()) for cell in row.cells]
    while len(names) > used and Row(0, names[-1:]).is_blank:
        names.pop()
    return names[1:] if names[:1] == ["#"] and len(names) > width else names


def _is_title(row: Row, used: int) -> bool:
    """Says whether it is a rule of dashes, a setting, or a lone cell above several columns."""
    filled = [cell for cell in row.cells if cell.strip()]
    is_wide = used > 2 or (used == len(row.cells) == 2 and not row.cells[1].strip())
    return is_setting(row) or not "".join(filled).strip(" -=*_") or (len(filled) == 1 and is_wide)


def _name_rows(above: list[Row], used: int, width: int) -> list[list[str]]:
    """Returns the rows that could hold names, the nearest to the data first."""
    block: list[list[str]] = []
    for row in above[::-1]:
        names = _cells(row, used, width)
        if len(names) > width and not row.is_comment:
            spare = names[used:]
            if all(_SPARE_NAME.fullmatch(name) or kind_of(name) == "number" for name in spare):
                names = names[:used]
        fits = max(used - 1, 1) <= len(names) <= width
        if row.is_comment:
            is_remark = any(re.search("[:=]", name) for name in names) or not "".join(names).strip(" -=*_#")
            is_taken = all(map(_is_units, block)) and fits and len(names) >= used and not is_remark
            block += [names] * is_taken
            if used == 1 or (block and not (is_taken and len(block) == 1 and _is_units(names))):
                break
        elif _is_title(row, used):
            if fits and not block and row is above[-1] and re.fullmatch(r"\w[\w ]{0,20}", names[0]):
                block.append(names)  # pandas writes the name of its index on a row of its own.
            elif block and not (is_setting(row) and all(len(set(names)) < used for names in block)):
                break
        elif fits and len(block) < MOST_NAME_ROWS and not (block and _is_numbers(names)):
            block.append(names)
        else:
            break
    is_only_a_title = len(block) == 1 and used > 2 and sum(map(bool, block[0])) == 1
    return [] if is_only_a_title else block


def _is_numbers(names: list[str]) -> bool:
    """Says whether most of them are."""
    return 2 * sum(kind_of(name) == "number" for name in names) > len(names)


def _is_units(names: list[str]) -> bool:
    """Says whether most of those that are not empty look like units."""
    return 2 * sum(bool(_UNIT.fullmatch(name[:40])) for name in names if name) > sum(map(bool, names))


def _join_names(block: list[list[str]], used: int, width: int, header: Header) -> None:
    """Takes the row that names most columns, and where that leaves some alike, adds the rows that tell them apart."""

    def padded(names: list[str]) -> list[str]:
        return (names + [""] * width)[:width]

    def merit(names: list[str]) -> int:
        return len({name for name in names if name and not _UNIT.fullmatch(name[:40])}) + all(names[1:used]) * used

    if units := [names for names in block[:-1] if _is_units(names)]:
        header.units = padded(units[0])
    rivals = [names for names in block if names is block[-1] or names not in units]
    chosen = max([names for names in rivals if len(names) >= used] or rivals, key=merit)
    header.is_name_short, taken = len(chosen) < used, [chosen]
    names = padded([""] * header.is_name_short + chosen)
    has_levels = sum(map(bool, block[0])) == 1 and bool(block[0][0])  # pandas writes them above its index's name.
    for row in (row for row in rivals if row is not chosen and not any(map(_OPAQUE.fullmatch, row))):
        is_above, parts = block.index(row) > block.index(chosen), padded(row)
        if sum(map(bool, row)) == 1 and row[0]:
            joined = [name or part for name, part in zip(names, parts, strict=True)]
        elif has_levels or len(set(names[:used])) < used:
            for index in range(1, used if is_above else 0):  # A name above several columns stands only over the first.
                parts[index] = parts[index] or parts[index - 1]
            joined = [" ".join(pair[:: 1 if is_above else -1]).strip() for pair in zip(parts, names, strict=True)]
        else:
            continue
        if has_levels or len(set(joined) - {""}) > len(set(names) - {""}):
            names, taken = joined, [*taken, row]
    header.names, header.rows = names, [[*filter(None, row)] for row in taken]
    peers = [row for row in rivals if row not in taken and len(row) >= used and "number" not in map(kind_of, row)]
    if peers := [row for row in peers if merit(row) == merit(chosen)]:
        header.warnings.append(
            f"Two rows could hold the names. {listed(chosen, 3)} were taken, and not {listed(peers[0], 3)}: give "
            "others with --names."
        )


def _stated_names(above: list[Row]) -> list[str] | None:
    """Takes the names from a setting that lists them, in words or in JSON."""
    for row in above:
        if is_setting(row) and len(row.cells) > 2 and _NAMES_KEY.fullmatch(row.cells[0]):
            return ["", *(cell.strip() for cell in row.cells[1:])]
    for text in (" ".join(row.cells) for row in above):
        if found := re.search(r'"columns?": *(\[[^]]*\])', text):
            try:
                return [str(name) for name in json.loads(re.sub(r'" +"', '", "', found[1]))]
            except ValueError:
                continue
        if found := re.fullmatch(r"(?i)\W*(?:labels|columns|fields|channels)\s*[:=]+\s*([^\d\s].*)", text):
            return re.findall(r"[^\s,;]+", found[1])
    return None


def _stated_rate(above: list[Row]) -> float | None:
    """Gives the rows a second, where a setting states them or their step."""
    rates = []
    for before, row in zip([None, *above], above, strict=False):
        text, cells = "\t".join(row.cells)[:2000], [cell.strip() for cell in row.cells]
        titles = [cell.strip() for cell in before.cells] if before else [""]
        if found := _RATE.search(text):
            rates.append(float(found[2]) * (1000 if found[1] or found[3] else 1))
        elif (found := _STEP.search(text)) and float(found[1]):
            rates.append(1 / float(found[1]))
        elif (found := _EPOCH.search(text)) and (step := 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3])):
            rates.append(1 / step)
        elif titles[0] in ("Trajectories", "Devices", "Joints", "Model Outputs") and re.fullmatch(_NUMBER, cells[0]):
            rates.append(float(cells[0]))
        elif "Increment" in titles[: len(cells)] and re.fullmatch(_NUMBER, below := cells[titles.index("Increment")]):
            rates.append(float(below) and 1 / float(below))
    return next((rate for rate in rates if 1e-9 < rate < 1e15), None)

"""What a single cell of text looks like. The patterns suit both Python and Polars."""

import re
import unicodedata
from functools import lru_cache

GAPS = ("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "?", "null", "NULL", "Null", "None", "none", "<NA>", "NaT",
        "#N/A", "#NV", "-", "--", "---", "–", "—", ".")  # fmt: skip
ZONES = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?i:{'|'.join(MONTHS)})[A-Za-z]*"
DATE = (
    r"(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/][0-9]{1,2}[-/](?:[0-9]{4}|[0-9]{2})"
    r"|[0-9]{1,2}\.(?:0?[1-9]|1[0-2])\.(?:[0-9]{4}|[0-9]{2})"
    rf"|[0-9]{{1,2}}\.?[-/ ]?{_MONTH}[-/ ]?(?:[0-9]{{4}}|[0-9]{{2}})|{_MONTH}\.? [0-9]{{1,2}},? [0-9]{{4}})"
)
CLOCK = r"[0-9]{1,4}[:.][0-9]{2}(?:[:.][0-9]{2})?(?:[.,:][0-9]{1,9})?(?: ?[AaPp][Mm])?"
ZONE = r"(?:(?:UTC|GMT)?[-+][0-9]{1,2}(?::?[0-9]{2})?|[A-Z]{1,4})"
COMPACT = r"[12][0-9]{7}[T:_ -][0-9]{4}(?:[0-9]{2})?Z?"

DAYS = r"-?[0-9]+ days?,? \+?"  # pandas writes this before the clock of a duration.
PREFIXES = {"": 1.0, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
PREFIXED = r"([µμumhkMG]?)(V|A|VA|var|W|Wh|Hz|Pa|bar|J|N|g|m|s|L|l|B|Ω|m/s|m3|m³|m3/h|m³/h|W/m2|W/m²)"
CELL_UNIT = rf"(?:{PREFIXED}|°[CF]?|℃|K|ppm|ppb|rpm|psi|dBm?|lx|mph|km/h|[µμ]g/m[3³])"

_WITH_UNIT = re.compile(rf"[-+]?[0-9][0-9.,]*(?: {CELL_UNIT}|°[CF]?)")
_NUMBER = re.compile(
    r"\(?[-+]?(?:(?:[0-9]{1,3}(?:[,. '’][0-9]{2,3})*[,. '’][0-9]{3}|[0-9]+)(?:[.,][0-9]*)?|[.,][0-9]+)"
    r"(?:[eEdD][-+]?[0-9]+)? ?[-%)]?|[-+]?(?i:inf|infinity)"
)
_DATETIME = re.compile(rf"{DATE}(?:,? +|[T_:]){CLOCK} ?{ZONE}?|{COMPACT}")
_DATE = re.compile(DATE)
_CLOCK = re.compile(rf"(?=.*:|[0-9]+\.[0-9]+\.)(?:{DAYS})?{CLOCK} ?{ZONE}?")
_WEEKDAY = r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*"
# These bring other ways of writing a moment to one of those above.
REWRITES = (
    (r" ?\[[A-Za-z][A-Za-z0-9/_+-]*\]$", ""),
    (rf"^{_WEEKDAY},? +", ""),
    (rf"^({_MONTH}) +([0-9]{{1,2}}) ([0-9:.]+)((?: [A-Z]{{1,4}}| [-+][0-9]{{4}})?) ([0-9]{{4}})$", r"\2 \1 \5 \3\4"),
)
TIME_KINDS = ("datetime", "date", "clock")


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> str:
    """Returns one of "gap", "number", "datetime", "date", "clock" and "text"."""
    cell = cell.strip()
    if cell in GAPS:
        return "gap"
    if len(cell) > 400:
        return "text"
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if _DATE.fullmatch(cell):
        return "date"
    if _NUMBER.fullmatch(cell) or _WITH_UNIT.fullmatch(cell):
        return "number"
    moment = cell
    for pattern, replacement in REWRITES if ":" in cell else ():
        moment = re.sub(pattern, replacement, moment)
    return "datetime" if _DATETIME.fullmatch(moment) else "clock" if _CLOCK.fullmatch(cell) else "text"

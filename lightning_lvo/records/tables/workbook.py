"""Excel workbooks. They are read with openpyxl, but written by editing the one sheet's XML.

openpyxl's own writer would drop charts, pictures and the saved values of formulas, and round long numbers.
"""

import posixpath
import re
import zipfile
from bisect import bisect_left, bisect_right
from html import escape, unescape
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.text import require_size
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables.base import Edits, HeaderRule, Table, column_names, needing

# Some writers put a prefix before each tag's name.
_ROW = re.compile(r'<((?:\w+:)?)row\b(?=[^>]*\sr="(\d+)")([^>]*?)(?:/>|>(.*?)</\1row>)', re.DOTALL)
_CELL = re.compile(r'<((?:\w+:)?)c\b(?=[^>]*\sr="([A-Z]+)(\d+)")([^>]*?)(?:/>|>(.*?)</\1c>)', re.DOTALL)
_SHARED_FORMULA = re.compile(r'<((?:\w+:)?)f\b(?=[^>]*t="shared")[^>]*\ssi="(\d+)"[^>]*?(?:/>|>(.*?)</\1f>)', re.DOTALL)
_WITH_RANGES = re.compile(r'<((?:\w+:)?\w+)\b([^<>]*?\s(?:sq)?ref=")([A-Z\d: ]+)("[^<>]*>)')
_RANGE = re.compile(r"([A-Z]+)(\d+)(?::([A-Z]+)(\d+))?")
# If a workbook holds one of these, a reference could point at a row without our seeing it, so no row may move.
_POINTS_AT_ROWS = re.compile(
    rb"<(?:\w+:)?(?:f|legacyDrawing|drawing|pivotCache|sqref|rowBreaks)[\s>/]"
    rb"|<(?:\w+:)?formula\d?>[^<]*[A-Z]\$?\d|<(?:\w+:)?definedName\b(?![^>]*_xlnm\.)"
)


def _links(members: dict[str, bytes], part: str) -> dict[str, str]:
    """Return the archive's members that the member ``part`` links to, by the link's id."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(members.get(posixpath.join(folder, "_rels", f"{name}.rels"), b"<none/>"))
    return {
        link.attrib["Id"]: posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")
        for link in links
    }


def _cell_xml(prefix: str, place: str, old_attributes: str, value: Any) -> str:
    """Return a cell that holds ``value`` in the old cell's style. Text stays text, even if it starts like a formula."""
    start = f'<{prefix}c r="{place}"' + "".join(re.findall(r'\ss="\d+"', old_attributes))
    if value is None or value == "":
        return f"{start}/>"
    if isinstance(value, (int, float)):
        kind, number = (' t="b"', int(value)) if isinstance(value, bool) else ("", value)
        return f"{start}{kind}><{prefix}v>{number!r}</{prefix}v></{prefix}c>"
    text = f'<{prefix}t xml:space="preserve">{escape(str(value), quote=False)}</{prefix}t>'
    return f'{start} t="inlineStr"><{prefix}is>{text}</{prefix}is></{prefix}c>'


def _moved_ranges(xml: str, removed: list[int], are_emptied: bool) -> str:
    """Return ``xml`` with its links, merges and filters at their new rows, once the lines ``removed`` are gone."""

    def moved(found: re.Match[str]) -> str:
        first, last = int(found[2]), int(found[4] or found[2])
        top, bottom = first - bisect_left(removed, first), last - bisect_right(removed, last)
        if top > bottom:
            return ""
        return found[0] if are_emptied else f"{found[1]}{top}" + (f":{found[3]}{bottom}" if found[3] else "")

    def element(found: re.Match[str]) -> str:
        ranges = " ".join(_RANGE.sub(moved, found[3]).split())
        if not ranges and found[1].endswith(("hyperlink", "mergeCell")) and found[4].endswith("/>"):
            return ""
        # Any other range that has lost all its rows is put on the sheet's last cell, where it does nothing.
        return found[0] if are_emptied else f"<{found[1]}{found[2]}{ranges or 'XFD1048576'}{found[4]}"

    xml = _WITH_RANGES.sub(element, xml)
    return re.sub(r"<((?:\w+:)?(?:hyperlinks|mergeCells))\b[^>]*>\s*</\1>", "", xml)  # Excel refuses empty lists.


class WorkbookTable(Table):
    """One sheet, by default the first. A formula is read as the value that was saved with it."""

    format = "xlsx"

    def __init__(self, path: Path, sheet: str | None, rule: HeaderRule) -> None:
        openpyxl = needing("openpyxl", path)
        with zipfile.ZipFile(path) as archive:
            require_size(path, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file:
            sheets = {one.title: one for one in openpyxl.load_workbook(file, True, data_only=True).worksheets}
            if sheet is not None and sheet not in sheets:
                raise RecordError(f"{path} has no sheet {sheet!r}. Choose one of {list(sheets)} with --part.")
            self.part, self.sheets = sheet or next(iter(sheets)), list(sheets)
            sheets[self.part].reset_dimensions()  # Some writers state a wrong size.
            rows = [list(cells) for cells in sheets[self.part].iter_rows(values_only=True)]
        header, positions = rule.split(path, rows)
        self.lines = [at + 1 for at in positions]
        self.rows = [rows[at] for at in positions]
        width = max(at + 1 for cells in [header, *self.rows] for at, cell in enumerate(cells) if cell is not None)
        header = (header + [None] * width)[:width]
        super().__init__(path, column_names(path, header), len(self.rows), header)

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        at = self.names.index(name)
        return [cells[at] if at < len(cells) else None for cells in self.rows[:limit]]

    def line_of(self, row: int) -> int:
        return self.lines[row]

    def other_parts(self) -> list[str]:
        return [sheet for sheet in self.sheets if sheet != self.part]

    def read_back(self, path: Path) -> Table:
        return WorkbookTable(path, self.part, HeaderRule.like(self))

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        with zipfile.ZipFile(self.path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        book = next(name for name in _links(members, "").values() if b"sheets>" in members.get(name, b""))
        listed = next(one for one in ElementTree.fromstring(members[book]).iter() if one.get("name") == self.part)
        sheet = _links(members, book)[next(link for key, link in listed.attrib.items() if key.endswith("}id"))]

        letter_of = needing("openpyxl.utils", output).get_column_letter
        cells: dict[int, dict[str, Any]] = {}
        for name, changes in edits.items():
            for row, value in changes.items():
                cells.setdefault(self.lines[row], {})[letter_of(self.names.index(name) + 1)] = value
        removed = [self.lines[row] for row in np.flatnonzero(~is_kept)]
        must_stay = any(_POINTS_AT_ROWS.search(xml) for name, xml in members.items() if name.endswith(".xml"))
        xml = members[sheet].decode()
        self._require_unmerged(xml, cells, set(removed))
        if must_stay and (cells or removed):
            xml = self._with_own_formulas(xml)
            _ask_for_recalculation(members, book)
        if must_stay and removed:
            warn(f"Formulas, notes or charts in {self.path} refer to its rows, so those that are left out are emptied.")
        xml = _moved_ranges(_with_rows_edited(xml, cells, removed, must_stay), removed, must_stay)
        members[sheet] = xml.encode()
        for name in (name for name in _links(members, sheet).values() if "/tables/" in name and name in members):
            members[name] = _moved_ranges(members[name].decode(), removed, must_stay).encode()
        with replacing(output) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    def _require_unmerged(self, xml: str, cells: dict[int, dict[str, Any]], removed: set[int]) -> None:
        """Refuse to change a cell that is merged with those below it, since it shows their value too."""
        for place, column, top, bottom in re.findall(r'mergeCell ref="(([A-Z]+)(\d+):[A-Z]+(\d+))"', xml):
            lines = range(int(top), int(bottom) + 1)
            is_lost = lines[0] in removed and not removed.issuperset(lines)
            if len(lines) > 1 and (is_lost or any(column in cells.get(line, ()) for line in lines)):
                raise RecordError(
                    f"{self.path}: the merged cells {place} belong to several rows, of which one would change or be "
                    "left out. Unmerge them, or give -o another format's ending."
                )

    def _with_own_formulas(self, xml: str) -> str:
        """Return the sheet with each shared formula written out, so that no cell needs another that may be emptied."""
        translator = needing("openpyxl.formula.translate", self.path).Translator
        firsts: dict[str, Any] = {}

        def written_out(cell: re.Match[str]) -> str:
            shared, place = _SHARED_FORMULA.search(cell[0]), cell[2] + cell[3]
            if shared is None:
                return cell[0]
            if shared[3]:
                firsts[shared[2]] = translator(f"={unescape(shared[3])}", place)
            formula = escape(firsts[shared[2]].translate_formula(place)[1:], quote=False)
            return cell[0].replace(shared[0], f"<{shared[1]}f>{formula}</{shared[1]}f>")

        return _CELL.sub(written_out, xml) if 't="shared"' in xml else xml


def _ask_for_recalculation(members: dict[str, bytes], book: str) -> None:
    """Have a spreadsheet compute the formulas anew when it opens the workbook. Their saved values stay until then."""
    members[book] = re.sub(rb"(<(?:\w+:)?calcPr\b)(?![^>]*fullCalcOnLoad)", rb'\1 fullCalcOnLoad="1"', members[book])
    # The stored order of calculation may name a formula that is gone, which Excel would call damage. It is optional.
    for name in list(members):
        if name.endswith("calcChain.xml"):
            del members[name]
        elif name.endswith((".rels", "[Content_Types].xml")):
            members[name] = re.sub(rb"<[^<>]*calcChain[^<>]*/>", b"", members[name])


def _with_rows_edited(xml: str, cells: dict[int, dict[str, Any]], removed: list[int], must_stay: bool) -> str:
    """Return a sheet with new ``cells``, by line and letter, and without the lines ``removed``."""

    def edited(row: re.Match[str]) -> str:
        prefix, line, attributes, content = row[1], int(row[2]), row[3], row[4] or ""
        n_above = bisect_left(removed, line)
        if removed[n_above : n_above + 1] == [line]:
            return ""
        if line in cells:
            old = {cell[2]: cell for cell in _CELL.finditer(content)}
            new = {letter: cell[0] for letter, cell in old.items()}
            for letter, value in cells[line].items():
                new[letter] = _cell_xml(prefix, f"{letter}{line}", old[letter][4] if letter in old else "", value)
            content = "".join(new[letter] for letter in sorted(new, key=lambda letter: (len(letter), letter)))
        text = f"<{prefix}row{attributes}>{content}</{prefix}row>"
        if must_stay or not n_above:
            return text
        return re.sub(r'(<(?:\w+:)?(?:row|c)\b[^>]*?\sr="[A-Z]*)\d+', rf"\g<1>{line - n_above}", text)

    return _ROW.sub(edited, xml)

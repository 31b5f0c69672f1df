"""A look inside an xlsx file before it is loaded: how large it is, and which cells hold no usable value.

The loader fills a rectangle out to the farthest cell, and shows a cell in error as an empty one.
"""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from jaxrel.tables import limits

_STRAY = "Delete what lies far from the table, or save the table alone as CSV."


def sheet_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the archive's member for each worksheet, by the sheet's name."""
    links = {link.get("Id"): link for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))}
    paths = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        (link,) = (links[value] for key, value in sheet.attrib.items() if key.endswith("}id"))
        if link.attrib["Type"].endswith("/worksheet"):
            paths[sheet.attrib["name"]] = posixpath.normpath(posixpath.join("/xl", link.attrib["Target"])).lstrip("/")
    return paths


def survey(archive: zipfile.ZipFile, member: str, place: str) -> dict[tuple[int, int], str]:
    """Refuse a sheet that is too large. Return the text of each faulty cell, by row and column from 0."""
    walk, parser = _Walk(place), expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = walk.start, walk.end, walk.text
    with archive.open(member) as stream:
        parser.ParseFile(stream)
    return walk.faults


@dataclass
class _Walk:
    place: str
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    row: int = 0
    column: int = 0
    height: int = 0
    width: int = 0
    tag: str = ""
    kind: str = ""
    value: str = ""
    formula: bool = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self.tag = name.rpartition(" ")[2]
        if self.tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif self.tag == "c":
            self.column, self.kind, self.value, self.formula = self.column + 1, attributes.get("t", ""), "", False
            if found := re.fullmatch(r"([A-Z]+)(\d+)", attributes.get("r", "").upper()):
                self.row = int(found[2])
                self.column = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(found[1])))
        elif self.tag == "f":
            self.formula = True

    def text(self, data: str) -> None:
        if self.tag in ("v", "t"):
            self.value = (self.value + data)[:40]

    def end(self, name: str) -> None:
        self.tag = ""
        if name.rpartition(" ")[2] != "c" or not (self.value or self.formula or self.kind in ("str", "inlineStr")):
            return
        if self.row > self.height or self.column > self.width:
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            limits.check_table(self.place, self.height, self.height * self.width, _STRAY)
        if self.kind == "e":
            self.faults[self.row - 1, self.column - 1] = self.value or "#ERROR"
        elif self.formula and not self.value and self.kind != "str":
            self.faults[self.row - 1, self.column - 1] = "=a formula that was never calculated"

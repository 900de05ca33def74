"""A spreadsheet's cells as text, so that it is read by the rules of any other table."""

from __future__ import annotations

import csv
import io
import re
import zipfile
import zlib
from datetime import timedelta
from lzma import LZMAError

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.text.table import MOST_CELLS

EXTENSIONS = ("xlsx", "xlsm", "xlsb", "xls", "ods")
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})[^>]*(?<!/)>\s*<(?!/)"""
)
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\bt=["'])e(?=["'])""")
_MOST_XML_BYTES = 1 << 30
_DAMAGED_ZIP = (
    zipfile.BadZipFile,
    zlib.error,
    LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


def _check_extent(sheet: bytes) -> None:
    """calamine makes room for every cell up to the farthest, however few are filled."""
    width, height, rightmost = (0, b""), 0, b""
    for cell in _FILLED_CELL.finditer(sheet):
        height = max(height, int(cell[2]))
        if (len(cell[1]), cell[1]) > width:
            width, rightmost = (len(cell[1]), cell[1]), cell[1] + cell[2]
    columns = sum(26**power * (letter - 64) for power, letter in enumerate(reversed(width[1])))
    if columns * height > MOST_CELLS:
        raise NeuroEKFError(
            f"a sheet reaches to cell {rightmost.decode()} and row {height}, which makes over "
            f"{MOST_CELLS:,} cells. Delete what stands outside the table, or cut it into parts."
        )


def _with_errors_as_text(content: bytes) -> bytes:
    """calamine reads an .xlsx's error cell, such as #DIV/0!, as empty. Its size is checked too."""
    if not content.startswith(b"PK"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        if sum(part.file_size for part in book.infolist()) > _MOST_XML_BYTES:
            raise NeuroEKFError("it unpacks to over 1 GiB. Cut it into shorter series.")
        with zipfile.ZipFile(changed := io.BytesIO(), "w") as copy:
            for name in dict.fromkeys(book.namelist()):
                part = book.read(name)
                if _SHEET.fullmatch(name):
                    _check_extent(part)
                    part = _ERROR_TYPE.sub(rb"\1str", part)
                copy.writestr(zipfile.ZipInfo(name), part)
    return changed.getvalue()


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    return repr(cell).removesuffix(".0").replace(".", mark) if type(cell) is float else str(cell)


def as_text(content: bytes, name: str, mark: str) -> str:
    """The first visible sheet that holds a number."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(_with_errors_as_text(content)))
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = {
            s: book.get_sheet_by_name(s, load_merged_cells=False).to_python(skip_empty_area=False)
            for s in visible
        }
    except NeuroEKFError:
        raise
    except (CalamineError, *_DAMAGED_ZIP) as error:
        raise NeuroEKFError(
            f"it cannot be read as a workbook ({str(error)[:80]!r}). Save it again, or as CSV."
        ) from None
    used = [s for s in visible if any(type(c) in (int, float) for row in sheets[s] for c in row)]
    if used[1:]:
        warn(f"{name}: only the sheet {used[0]!r} is read. For another, save that one as CSV.")
    rows = sheets[used[0]] if used else next(filter(None, sheets.values()), [])
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows([_text(cell, mark) for cell in row] for row in rows)
    return text.getvalue()

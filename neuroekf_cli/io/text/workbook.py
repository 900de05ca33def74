"""A spreadsheet's cells as text, so that it is read by the rules of any other table."""

from __future__ import annotations

import csv
import io
from datetime import timedelta

from neuroekf_cli.errors import NeuroEKFError, warn

EXTENSIONS = ("xlsx", "xlsm", "xlsb", "xls", "ods")
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    return repr(cell).removesuffix(".0").replace(".", mark) if type(cell) is float else str(cell)


def as_text(content: bytes, name: str, mark: str) -> str:
    """The first visible sheet that holds a number."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = {s: book.get_sheet_by_name(s).to_python(skip_empty_area=False) for s in visible}
    except CalamineError as error:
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

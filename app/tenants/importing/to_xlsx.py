"""Turns an xls or ods workbook into xlsx.

calamine builds a whole grid in memory, and a few bytes of ods can repeat a cell a billion times. So this file is run
as a process of its own, with limits, and imports nothing of Tenantry's.
"""

import io
import resource
import subprocess
import sys

MOST_MEMORY = 1 << 30
MOST_SECONDS = 20
MOST_CELLS = 1_000_000


def converted(data: bytes) -> bytes | None:
    """Returns the workbook as xlsx, or None if it cannot be read within the limits."""
    try:
        ran = subprocess.run([sys.executable, "-P", __file__], input=data, capture_output=True, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return None
    return ran.stdout if ran.returncode == 0 else None


def _convert(data: bytes) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    source, book, saved = CalamineWorkbook.from_filelike(io.BytesIO(data)), openpyxl.Workbook(), io.BytesIO()
    book.remove(book.worksheets[0])
    for about in source.sheets_metadata:
        if about.visible != SheetVisibleEnum.Visible:
            continue
        cells, sheet = source.get_sheet_by_name(about.name), book.create_sheet(about.name)
        if cells.height * cells.width > MOST_CELLS:
            raise MemoryError
        for row, values in enumerate(cells.to_python(skip_empty_area=False), start=1):
            for column, value in enumerate(values, start=1):
                if not isinstance(value, str):
                    sheet.cell(row, column, value)
                elif value:
                    sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("", value)).data_type = "s"  # never a formula
        for (top, left), (bottom, right) in cells.merged_cell_ranges or ():
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(saved)
    return saved.getvalue()


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))
    sys.stdout.buffer.write(_convert(sys.stdin.buffer.read()))

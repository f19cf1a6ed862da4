"""Writing result tables, so that text in them stays text."""

import io
import re

import pandas as pd

from tsar_dask.data.location import Location

FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def csv_text(table: pd.DataFrame, separator: str = ",") -> str:
    """Mark with an apostrophe any text that a spreadsheet would run as a formula."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) and not NUMBER.fullmatch(cell) else cell

    table = table.rename(columns=inert)
    for position, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(position, table.iloc[:, position].map(inert))
    return table.to_csv(index=False, sep=separator, lineterminator="\n")


def write_table(table: pd.DataFrame, location: Location) -> None:
    """Write Parquet, Excel, TSV or else CSV, by the name's ending: the whole file or nothing."""
    ending = location.name.lower().rsplit(".", 1)[-1]
    if ending == "parquet":
        location.write(table.rename(columns=str).to_parquet(index=False))
    elif ending == "xlsx":
        location.write(_workbook(table))
    else:
        location.write(csv_text(table, "\t" if ending == "tsv" else ",").encode())


def _workbook(table: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if isinstance(value, tuple) or getattr(value, "tzinfo", None):  # Excel's times have no zone
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"
        return text

    for row in [table.columns, *table.itertuples(index=False)]:
        sheet.append([cell(value) for value in row])
    book.save(content := io.BytesIO())
    return content.getvalue()

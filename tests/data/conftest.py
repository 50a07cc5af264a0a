import datetime as dt

import openpyxl
import pytest


@pytest.fixture
def saved(tmp_path):
    """Writes text, bytes, or a workbook from rows by sheet. A tuple in a row is a value and its number format."""

    def save(content, name="run.csv", first_year=1900):
        path = tmp_path / name
        if not isinstance(content, dict):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            return path
        book = openpyxl.Workbook()
        book.remove(book.active)
        if first_year == 1904:
            book.epoch = dt.datetime(1904, 1, 1)
        for title, rows in content.items():
            sheet = book.create_sheet(title)
            for number, row in enumerate(rows, 1):
                for column, cell in enumerate(row, 1):
                    written = sheet.cell(number, column, cell[0] if isinstance(cell, tuple) else cell)
                    if isinstance(cell, tuple):
                        written.number_format = cell[1]
        book.save(path := path.with_suffix(".xlsx"))
        return path

    return save

import openpyxl
import pytest


@pytest.fixture
def write(tmp_path):
    """Write text, bytes, or a workbook's rows by sheet, and return the path."""

    def write(content, name="file.csv"):
        path = tmp_path / name
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path := path.with_suffix(".xlsx"))
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write

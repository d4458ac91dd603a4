"""The encodings of tables. This module needs no Polars, so that a sweep can write CSV without loading it."""

import codecs


def csv_bytes(content: str | bytes) -> bytes:
    """The content of a CSV file in UTF-8, with a byte-order mark unless it is plain ASCII.

    Without the mark, Excel reads the file in the machine's code page and garbles Greek letters.
    """
    data = content.encode() if isinstance(content, str) else content
    return data if data.isascii() else codecs.BOM_UTF8 + data

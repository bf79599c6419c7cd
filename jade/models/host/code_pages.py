"""The text in a file whose encoding nobody has named."""

import codecs
from pathlib import Path
from typing import NamedTuple

_MARKS = {  # the longer first
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx or .ods, and .xls, begin
_SAMPLE = 200  # the bytes in which zeros show UTF-16


class Decoded(NamedTuple):
    text: str
    encoding: str
    mark: bytes  # the byte-order mark, if there is one
    stray: int  # how many bytes at the end are only the start of a character


def decode(data: bytes, path: Path) -> Decoded:
    if data.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook; save it as CSV")
    if data != codecs.BOM_UTF8 and codecs.BOM_UTF8.startswith(data):
        return Decoded(text="", encoding="utf-8", mark=b"", stray=len(data))
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    encodings = [_MARKS[mark]] if mark else _likely_encodings(data[:_SAMPLE])
    for encoding in encodings:
        decoder = codecs.getincrementaldecoder(encoding)()
        try:
            text = decoder.decode(data[len(mark) :])
        except UnicodeDecodeError:
            continue
        stray = len(decoder.getstate()[0])
        # After nothing but ASCII, a last byte such as 0xE9 is more likely "é" than half of UTF-8.
        if not stray or encoding == encodings[-1] or not text.isascii():
            return Decoded(text=text, encoding=encoding, mark=mark, stray=stray)
    raise ValueError(f"{path} is not text in {' or '.join(encodings)}; save it as CSV in UTF-8")


def _likely_encodings(start: bytes) -> list[str]:
    if b"\0" not in start:
        return ["utf-8", "cp1252"]
    return ["utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"]

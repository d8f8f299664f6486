"""From bytes to lines of text."""

import codecs
import re

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS_AND_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\xfd7zXZ", b"\x89HDF")
_LINE_END = re.compile("\r*\n|\r")
_NOT_TEXT = "Save it as CSV, or load it with pandas (`read_excel`, say) and pass the DataFrame."


def decode_lines(data: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The lines of a file, and whether its encoding had to be guessed."""
    if data.startswith(_WORKBOOKS_AND_ARCHIVES):
        raise ValueError(f"this is a workbook or an archive, not a text table. {_NOT_TEXT}")
    data = data.removeprefix(codecs.BOM_UTF8)
    known = encoding or _evident_encoding(data)
    # Code pages agree on digits and separators, so the guess can only affect names.
    text = _decode(data, known) if known else data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    # A few zero bytes are padding after a cell; more are a binary file or a wider encoding.
    if re.search("\x00[^\x00]\x00[^\x00]\x00", text):
        raise ValueError(f"this is not text, or it needs another `encoding=`. {_NOT_TEXT}")
    return _LINE_END.split(text), known is None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every digit and separator has a zero byte on the same side.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) < len(data) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"`encoding={encoding!r}` is unknown. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = len(_LINE_END.split(data[: error.start].decode(encoding, errors="replace")))
        raise ValueError(
            f"line {line} is not valid {encoding}. Give the file's encoding with `encoding=`."
        ) from None

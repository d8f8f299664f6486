"""From a file, an archive or a workbook to lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator

from .table import as_text, listing, visible

MOST_UNPACKED, MOST_CELLS = 2**28, 10**7
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {"utf-32": (b"\xff\xfe\0\0", b"\0\0\xfe\xff"), "utf-16": (b"\xff\xfe", b"\xfe\xff")}
_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = zipfile.BadZipFile, lzma.LZMAError, zlib.error
_NOT_TEXT = "Save it as CSV or .xlsx, or load it with pandas (`read_excel`) and pass the DataFrame."
_TOO_LARGE = f"it unpacks to more than {MOST_UNPACKED >> 20} MB. Unpack it yourself, as CSV."


def text_of(data: bytes | str, encoding: str | None, sheet: str | None) -> tuple[str, str]:
    """The text, and how it was come by: "decoded", "guessed" or "workbook"."""
    if isinstance(data, bytes):
        try:
            data, is_workbook = _unpacked(data)
            if is_workbook:
                return visible("\n".join(_sheet_lines(data, sheet))), "workbook"
        except (OSError, EOFError, KeyError, SyntaxError, RuntimeError, *_DAMAGE) as error:
            raise ValueError(f"the file is damaged ({error}). {_NOT_TEXT}") from None
    if sheet is not None:
        raise ValueError("this is not a workbook, so `sheet=` does not apply. Leave it out.")
    text, how = (data, "decoded") if isinstance(data, str) else _decoded(data, encoding)
    # A few zero bytes are padding after a cell; more are a binary file or a wider encoding.
    if "\x00" in text and re.search("\x00[^\x00]\x00[^\x00]\x00|^.HDF|^Ð", text):
        raise ValueError(f"this is not text, or it needs another `encoding=`. {_NOT_TEXT}")
    text = re.sub("\r*\n|\r", "\n", text) if "\r" in text else text
    return visible(text).rstrip("\x1a"), how


def _unpacked(data: bytes) -> tuple[bytes, bool]:
    """Also whether it is a workbook."""
    if data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [x for x in archive.namelist() if not re.search("/$|^__MACOSX", x)]
        if sum(x.file_size for x in archive.infolist()) > MOST_UNPACKED:
            raise ValueError(_TOO_LARGE)
        if "xl/workbook.xml" not in names and len(names) != 1:
            raise ValueError(f"this archive holds {len(names)} files, and not one. {_NOT_TEXT}")
        return (data, True) if len(names) > 1 else (archive.read(names[0]), False)
    for opener in (x for start, x in _OPENERS.items() if data.startswith(start)):
        if len(data := opener(io.BytesIO(data)).read(MOST_UNPACKED + 1)) > MOST_UNPACKED:  # type: ignore[operator]
            raise ValueError(_TOO_LARGE)
        break
    return data, False


def _sheet_lines(data: bytes, wanted: str | None) -> Iterator[str]:
    import openpyxl  # It is slow to import.

    book, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=x) for x in (1, 0))
    names = [x.title for x in book if any(map(any, x.iter_rows(1, 50, values_only=True)))]
    if (wanted := wanted or (names[0] if len(names) == 1 else None)) not in names:
        raise ValueError(f"the sheets with data are {listing(names)}. Choose one with `sheet=`.")
    book[wanted].reset_dimensions(), formulas[wanted].reset_dimensions()
    count = 0
    for row, written in zip(book[wanted].values, formulas[wanted].values, strict=True):
        if (count := count + len(row) + 1) > MOST_CELLS:
            raise ValueError(f"the sheet has more than {MOST_CELLS:,} cells. Save it as CSV.")
        for text in (str(text) for x, text in zip(row, written, strict=True) if x is None):
            if text.startswith("=") and '""' not in text:
                raise ValueError(f"the formula {text} has no value. Open the file, and save it.")
        yield "\t".join(re.sub(r'[\s"]+', " ", as_text(x)) for x in row)


def _decoded(data: bytes, encoding: str | None) -> tuple[str, str]:
    data = data.removeprefix(codecs.BOM_UTF8)
    encoding = encoding or next((x for x, marks in _MARKS.items() if data.startswith(marks)), None)
    # In UTF-16 without a mark, every digit and separator has a zero byte on the same side.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if not encoding and max(even, odd) > len(data[:4096]) / 4 > 4 * min(even, odd):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), "decoded"
    except LookupError:
        raise ValueError(f"`encoding={encoding!r}` is unknown. Use one like 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if not encoding:  # Code pages agree on digits and separators, so only names are at risk.
            return data.decode("cp1252", errors="replace"), "guessed"
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(f"line {line} is not valid {encoding}. Give `encoding=`.") from None

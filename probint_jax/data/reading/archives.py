"""Unpacks a compressed file, up to a limit on what it unpacks to."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib

_OPENERS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
ZIP = b"PK\x03\x04"
DAMAGE = OSError, EOFError, RuntimeError, zipfile.BadZipFile, lzma.LZMAError, zlib.error


def unpacked(data: bytes, limit: int) -> bytes:
    """The one file in `data` if that is compressed, and else `data`. A workbook stays packed."""
    too_large = ValueError(f"it unpacks to more than the limit of {limit >> 20} MB. Split it.")
    if data.startswith(ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [x for x in archive.namelist() if not re.search("/$|^__MACOSX", x)]
        if sum(x.file_size for x in archive.infolist()) > limit:
            raise too_large
        if len(names) != 1 and "xl/workbook.xml" not in names:
            raise ValueError(
                f"this archive holds {len(names)} files. Unpack the one that is meant."
            )
        return data if len(names) > 1 else archive.read(names[0])
    for opener in [x for start, x in _OPENERS.items() if re.match(start, data)]:
        if len(data := opener(io.BytesIO(data)).read(limit + 1)) > limit:  # type: ignore[operator]
            raise too_large
    return data

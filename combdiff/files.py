"""Reads text files as people save them."""

import codecs
import re
from os import PathLike

from combdiff.errors import CombdiffError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile("\r+\n|[\r\x85\u2028\u2029]")


def read_text(path: str | PathLike[str], most_bytes: int | None = None) -> str:
    """Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or Windows-1252, with any line ends."""
    if not isinstance(path, str | PathLike):
        raise CombdiffError(f"expected the path of a file, not {type(path).__name__}")
    try:
        with open(path, "rb") as file:
            data = file.read(-1 if most_bytes is None else most_bytes + 1)
    except (OSError, ValueError) as error:
        raise CombdiffError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if most_bytes is not None and len(data) > most_bytes:
        raise CombdiffError(f"{path} is larger than the limit of {most_bytes // 2**20} MiB")
    for encoding in _likely_encodings(data):
        try:
            return with_plain_line_ends(data.decode(encoding))
        except UnicodeDecodeError:
            continue
    raise CombdiffError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252")


def with_plain_line_ends(text: str) -> str:
    return _LINE_END.sub("\n", text)


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    # Text that is mostly ASCII has zeros in UTF-16, and none in the others.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) // 8:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252"]

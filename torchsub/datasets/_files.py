"""The one place that opens files: unpack, decode, and split into lines."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath

PathLike = str | os.PathLike[str]
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: PathLike, pattern: str = "*") -> bytes:
    """Read a file, plain or compressed. Of an archive or a folder, read the one like `pattern`."""
    path = Path(path).expanduser()
    if path.is_dir():
        path /= _only(path, [file.name for file in path.iterdir() if file.is_file()], pattern)
    data = path.read_bytes()
    try:
        for magic, decompress in _COMPRESSIONS.items():
            if data.startswith(magic):
                data = decompress(data)
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as folder:
                if "xl/workbook.xml" in folder.namelist():
                    raise zipfile.BadZipFile("it is a spreadsheet; save it as CSV")
                names = [item.filename for item in folder.infolist() if not item.is_dir()]
                return folder.read(_only(path, names, pattern))
        if data[257:262] == b"ustar":
            with tarfile.open(fileobj=io.BytesIO(data)) as tape:
                member = tape.extractfile(
                    _only(path, [m.name for m in tape if m.isfile()], pattern)
                )
                return member.read() if member else b""
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        tarfile.TarError,
    ) as error:
        raise ValueError(f"{path} could not be unpacked: {error}.") from error
    return data


def read_lines(path: PathLike, pattern: str) -> list[str]:
    data = read_bytes(path, pattern)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 that has no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Only numbers and ASCII names are used, so the code page of other text cannot matter.
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def bad_line(path: PathLike, number: int, line: str, cause: str) -> ValueError:
    return ValueError(f"{path}, line {number}: {cause}. The line is {line[:80]!r}.")


def _only(path: Path, names: list[str], pattern: str) -> str:
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    matches = [
        name for name in names if fnmatch(PurePosixPath(name).name.lower(), pattern)
    ] or names
    if len(matches) != 1:
        raise ValueError(
            f"{path} must hold exactly one file like {pattern}, but holds {sorted(matches)[:8]}. "
            "Unpack it if need be, and name the file."
        )
    return matches[0]

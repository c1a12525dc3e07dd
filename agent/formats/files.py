"""The one place that decodes users' text files, and the one that writes files whole or not at all."""

import codecs
import contextlib
import logging
import os
import re
import shlex
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from agent.errors import InputError

MAX_FILE_BYTES = 128 * 2**20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(0x80, 0x100)}

_log = logging.getLogger(__name__)


def read_bytes(path: str | os.PathLike[str], most: int | None = None) -> bytes:
    most = most or MAX_FILE_BYTES
    if Path(path).is_dir():
        raise InputError(f"{path}: this is a directory. Name a file in it.")
    try:
        with Path(path).open("rb") as file:
            data = file.read(most + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {_reason(error)}.") from None
    if len(data) > most:
        raise InputError(f"{path}: the file is larger than the limit of {most // 2**20} MiB.")
    return data


def read_text(
    path: str | os.PathLike[str], *, exact_names: bool = False, drop_nul: bool = False, most: int | None = None
) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252.

    With `exact_names`, text outside `#` comments that looks like another code page is refused, not misspelt.
    With `drop_nul`, NUL bytes are dropped, unless other control characters show that the file is no text.
    """
    data = read_bytes(path, most)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: the {encoding.upper()} text is damaged. Save it again as UTF-8.") from None
        # All syntax and numbers are ASCII, so a wrong code page can only misspell a name or a comment.
        text = _legacy_text(data)
        if exact_names and "\0" not in text:
            _refuse_other_scripts(path, data)
    if drop_nul and "\0" in text and not re.search("[\x01-\x08\x0e-\x19]", text):
        text = text.replace("\0", "")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain UTF-8 text.")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def warn_if_public(path: Path) -> None:
    """For a file of keys. Its group may read it: that is how a service group, or systemd's ACL, shows in the mode."""
    with contextlib.suppress(OSError):
        mode = path.stat().st_mode
        if sys.platform != "win32" and stat.S_ISREG(mode) and mode & stat.S_IROTH:
            _log.warning("%s is secret, but other users can read it. Run: chmod 600 %s", path, shlex.quote(str(path)))


def write_atomically(path: str | os.PathLike[str], data: str | bytes | Iterable[str], mode: int = 0o644) -> None:
    """Write beside `path` and rename, so that no reader sees half a file. The umask applies to `mode`."""
    pieces = [data] if isinstance(data, bytes) else map(str.encode, [data] if isinstance(data, str) else data)
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(b"".join(pieces))  # a pipe or a device must not be replaced; a directory fails here
            return
        target = Path(os.path.realpath(path))  # through a symbolic link, not over it
        scratch = target.with_name(f".{os.urandom(8).hex()}.tmp")
        try:
            with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            with contextlib.suppress(OSError):
                scratch.unlink()
    except FileNotFoundError:
        raise InputError(f"{path}: cannot be written: its directory does not exist. Create it first.") from None
    except InputError:  # from whatever gives the pieces
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {_reason(error)}.") from None


def _encoding(data: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes that ASCII leaves in UTF-16 without one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:64:2], data[1:64:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None


def _legacy_text(data: bytes) -> str:
    """Windows-1252, or UTF-8 with a few bytes of it pasted in."""
    text, sound = (data.decode("utf-8", errors=errors) for errors in ("surrogateescape", "ignore"))
    if len(text) - len(sound) > len(sound) - len(sound.encode("ascii", errors="ignore")):
        return data.decode("cp1252", errors="replace")
    return text.translate(_STRAY_BYTES)


def _refuse_other_scripts(path: str | os.PathLike[str], data: bytes) -> None:
    """Western words do not have four accented letters in a row; those of other scripts are made of such bytes."""
    if not re.search(rb"[\x80-\xff]{4}", data):
        return
    for number, line in enumerate(data.splitlines(), 1):
        text = line.partition(b"#")[0].decode("utf-8", errors="surrogateescape")
        if re.search("[\udc80-\udcff]", text) and re.search(rb"[\x80-\xff]{4}", line.partition(b"#")[0]):
            raise InputError(
                f"{path}, line {number}: this text is in a code page that cannot be told from the file. "
                "Save the file as UTF-8 (in Excel, 'CSV UTF-8')."
            )


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()

"""Text files as people's editors save them, and TOML on top."""

import codecs
import locale
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from design.errors import InputError

MAX_TOML_BYTES = 2**20  # far past any configuration, and still quick to parse
CHUNK_BYTES = 2**20  # to read a file through with: few calls, and little memory
_SHOWN_LINE = 120  # characters of a faulty line, which fill a wide terminal

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")

# Comments and the other kinds of string are matched only so that quotes inside them are skipped.
_TOML_TEXT = re.compile(
    r"""\#.* | '{3}[\s\S]*?'{3} | "{3}[\s\S]*?"{3} | '[^'\n]*'
        | "(?P<basic>(?:[^"\\\n]|\\.)*)(?P<closed>")?""",
    re.VERBOSE,
)
_DELIBERATE_ESCAPE = re.compile(r'\\(?:[\\"]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_PATH_LIKE = re.compile(r"^[A-Za-z]:\\|^\.{1,2}\\|\.[A-Za-z][\w-]*$|\\[^btnfr]")
_PATH_KEY = re.compile(r"(file|path|folder|port)\s*=\s*$", re.IGNORECASE)
_SYNTAX_HINTS = (
    ("[\u2018\u2019\u201c\u201d\u201e]", "Use straight quotes, not typographic ones."),
    ("[\u2212\u2013]", "Use the keyboard's hyphen as the minus sign."),
    ("[\xa0\u202f\u200b]", "The line holds a no-break or zero-width space: type it again."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, and lists in square brackets."),
    (r"=\s*[-+]?[\d.]+\s*,", "Write a list in square brackets, as in [-40, 0, 40]."),
    (r"[=\[]\s*[-+]?[\d.]+\s*:", 'A range needs quotes, as in "-40:10:40".'),
    (r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)", "A decimal point needs a digit on both sides, as in 0.5."),
    (r"=\s*(True|TRUE|False|FALSE)\b", "Write true and false in lower case."),
    (
        r"[=\[,]\s*[-+]?[\d.]+\s*[A-DF-Za-df-z\u00b0\u00b5\u03bc]",
        'A value with a unit needs quotes, as in "5.8 GHz".',
    ),
    (r"=\s*[A-Za-z]", 'Text needs quotes, as in kind = "point".'),
)


def file_size(path: Path, subject: str) -> int:
    """The size in bytes of a file that exists, can be read and is not empty."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{subject} is a folder. Give the path of a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{subject} is a pipe or a device. Give the path of a file.")
        path.open("rb").close()
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{subject} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{subject} cannot be read: {error}.") from None
    if status.st_size == 0:
        raise InputError(f"{subject} is empty. Check that it was saved.")
    return status.st_size


def read_text(path: Path, subject: str, max_bytes: int) -> str:
    """The file's text, with plain newlines. Messages begin with `subject`."""
    if (size := file_size(path, subject)) > max_bytes:
        raise InputError(
            f"{subject} has {size:,} bytes, past the limit of {max_bytes:,} for this kind of "
            "file. Check that it is the one you meant."
        )
    raw = path.read_bytes()
    # Tools that join or re-save files leave further marks, and DOS ones end with Ctrl-Z.
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "").rstrip("\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{subject} is a binary file, not text. Save it as plain text (UTF-8).")
    return re.sub(r"\r+\n|\r", "\n", text)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file in any of the usual encodings."""
    text = read_text(path, str(path), MAX_TOML_BYTES)
    _refuse_quoted_windows_paths(text, path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), text, path)) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} has lists nested too deeply or a number too long.") from None


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 that is mostly ASCII has a zero in every other byte: ask for half of them.
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        native = locale.getencoding()
        return native if native.startswith("cp") else "cp1252"
    return "utf-8"


def _refuse_quoted_windows_paths(text: str, path: Path) -> None:
    """In double quotes a backslash starts an escape: an error, or silently a tab or a newline."""
    for match in _TOML_TEXT.finditer(text):
        written = match["basic"]
        if not written or "\\" not in written:
            continue
        line_start = text.rfind("\n", 0, match.start()) + 1
        rest = _DELIBERATE_ESCAPE.sub("/", written)
        named_a_path = _PATH_KEY.search(text, line_start, match.start())
        swallowed_quote = not match["closed"] and '\\"' in written
        if swallowed_quote or ("\\" in rest and (named_a_path or _PATH_LIKE.search(rest))):
            meant = written.split('"')[0]
            forward = meant.replace("\\", "/")
            line = text.count("\n", 0, line_start) + 1
            raise InputError(
                f'{path}, line {line}: "{meant}" is a Windows path in double quotes, where each '
                f"backslash starts an escape. Write it in single quotes, '{meant}', or with "
                f'forward slashes, "{forward}".'
            )


def _syntax_message(complaint: str, text: str, path: Path) -> str:
    lines = text.split("\n")
    where = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", complaint)
    number = int(where[1]) if where and where[1] else text.rstrip().count("\n") + 1
    line = lines[number - 1].strip(" \t")[:_SHOWN_LINE]
    cause = complaint[: where.start()] if where else complaint
    if "overwrite" in cause or "twice" in cause:
        hint = "Each key and table may be given only once."
    else:
        hints = (hint for sign, hint in _SYNTAX_HINTS if re.search(sign, line.split("#")[0]))
        hint = next(hints, "Check the quotes and brackets on this line and the one before.")
    return f"{path}, line {number}, is not valid TOML ({cause}): {line}\n{hint}"

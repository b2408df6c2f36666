"""From the bytes of a file, as people save them, to nested tables."""

import codecs
import json
import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Any

from lattice_jax.errors import InputError, LatticeWarning

MOST_BYTES = 5 * 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What word processors and web pages put in place of plain characters.
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""})
_HINTS = [
    (r"^```", "delete the Markdown fence lines"),
    (r"[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes"),
    (r"\^", 'write a power as ** inside quotes, as in "2 ** 3"'),
    (r"[=:]\s*[-+]?\d+,\d", "write a decimal point, not a comma"),
    (r"(?<![\d\w])\.\d|\d\.(?!\d)", "a decimal point needs a digit on each side"),
    (r";", "separate entries with commas, and start comments with #"),
    (r"=\s*[-+]?(?:[^\W\d]|[\d.]+\s*[-+*/])", 'put names and arithmetic in quotes, as in "2 * h"'),
]


def plain_characters(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_PLAIN)


def decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding == "utf-8" and b"\0" in raw:
        raise InputError("this is not a text file")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"the file is not valid {encoding} text: {error.reason}") from None
        text = raw.decode("cp1252", errors="replace")
        if not re.sub("#.*", "", text).isascii():
            warnings.warn(
                "the file is not UTF-8, and its names were read as Windows-1252; "
                "save it as UTF-8 if they look wrong",
                LatticeWarning,
                stacklevel=2,
            )
    return re.sub(r"\r\n?", "\n", plain_characters(text)).rstrip("\x1a")


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if len(raw) > most:
        raise InputError(f"the file is larger than the limit of {most // 2**20} MB")
    return raw


def read_text(path: Path, most: int = MOST_BYTES) -> str:
    return decode(read_bytes(path, most))


def is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key '{key}' is given twice in one table")
        table[key] = value
    return table


def _syntax_error(text: str, number: int, reason: str) -> InputError:
    line = text.split("\n")[number - 1].strip()
    code = line.split("#")[0]
    hint = next((f"; {hint}" for pattern, hint in _HINTS if re.search(pattern, code)), "")
    return InputError(f"line {number}: {reason}, in `{line[:120]}`{hint}")


def parse(text: str) -> dict[str, Any]:
    try:
        if is_json(text):
            return json.loads(text, object_pairs_hook=_without_repeats)
        return tomllib.loads(text)
    except json.JSONDecodeError as error:
        raise _syntax_error(text, error.lineno, error.msg) from None
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"at line (\d+)", str(error))
        number = int(where[1]) if where else text.rstrip().count("\n") + 1
        raise _syntax_error(text, number, str(error).split(" (at ")[0]) from None
    except RecursionError:
        raise InputError("tables or lists are nested too deeply") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number has too many digits") from None

"""A digest of this package's source, which holds only while the files are those that were imported.

Modules are imported when they are first needed, and a package can be updated under a running
process. Such a process runs a mixture of two versions, which no digest describes.
"""

import functools
import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent

_Stamps = list[tuple[Path, int, int, int, int]]


def _stamps() -> _Stamps:
    try:
        found = [(path, path.stat()) for path in sorted(_PACKAGE.rglob("*.py"))]
    except OSError:  # The package is being replaced at this moment.
        return []
    return [(path, x.st_ino, x.st_size, x.st_mtime_ns, x.st_ctime_ns) for path, x in found]


# The package imports this module before any other.
_AT_IMPORT = _stamps()


def is_as_imported() -> bool:
    """Whether no file has changed since the import. It is false if there are no files to read."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@functools.cache
def source_digest() -> bytes | None:
    """The digest of the source as it was imported, or None if that can no longer be read."""
    total = hashlib.sha256()
    try:
        for path, *_ in _AT_IMPORT:
            total.update(path.read_bytes())
    except OSError:
        return None
    return total.digest() if is_as_imported() else None

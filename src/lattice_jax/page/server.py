"""The page's server. It listens on loopback, answers only its own page, and writes no file."""

import contextlib
import json
import threading
import webbrowser
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from pathlib import Path
from typing import Any

from lattice_jax.errors import ConvergenceError, InputError, collected_warnings
from lattice_jax.files.cell import CellFile
from lattice_jax.files.output import json_text
from lattice_jax.page import views
from lattice_jax.page.specimen import specimen_test
from lattice_jax.runtime.arguments import whole_number
from lattice_jax.runtime.extras import extra
from lattice_jax.runtime.threads import serial_blas

_LOOPBACK = "127.0.0.1"
_MOST_REQUEST = 2**20  # Bytes.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "frame-ancestors 'none'"
)


class Page(ThreadingHTTPServer):
    """A page that is being served, until `close()` or the end of a `with` block.

    Attributes:
        url: Its address.
    """

    def __init__(self, cell: CellFile, port: int) -> None:
        package = resources.files(__package__)
        plotly = resources.files(extra("plotly", "the page"))
        self.files = {f"/{name}": package / name for name in ("page.js", "specimen.js", "page.css")}
        self.files |= {
            "/": package / "page.html",
            "/plotly.js": plotly / "package_data/plotly.min.js",
        }
        self.cell = self._shown = cell
        # One analysis runs at a time, because warnings are gathered for the whole process.
        self._busy = threading.Lock()
        self.sliders = views.sliders(cell)
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"cannot listen on port {port}: {error.strerror}; choose another"
            ) from None
        self.url = f"http://{_LOOPBACK}:{self.server_port}/"
        self._thread = threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True)
        self._thread.start()

    def answer(self, question: str, request: dict[str, Any]) -> dict[str, Any]:
        if question == "/sliders":
            kinds = {"hasTest": self.cell.entry.specimen is not None, "isPart": self.cell.is_part}
            return {"name": self.cell.path.stem, "sliders": self.sliders, **kinds}
        if not isinstance(given := request.get("parameters", {}), dict):
            raise InputError("parameters must be a table of names and values")
        with self._busy, collected_warnings():
            cell = self.cell.at(given)
            if question == "/state":
                self._shown = cell
                with serial_blas():
                    return views.state(cell) | {"parameters": cell.parameters}
            if cell.parameters == self._shown.parameters:
                cell = self._shown  # Its lattice is already built.
            lattice = cell.lattice  # This refuses a cell that is not valid, so none is saved.
        # A chart does not hold up the next move of a slider.
        if question == "/surface":
            return views.surface(lattice, request.get("eta"))
        if question == "/bands":
            return views.band_diagram(lattice, request.get("load", 0.0))
        if question == "/test":
            return self._test(cell)
        return {"text": cell.to_toml()}

    def _test(self, cell: CellFile) -> dict[str, Any]:
        shown = self._shown

        def go_on(*_: int) -> None:
            if self._shown is not shown:
                raise InputError("the test was given up, since a parameter has changed")

        with serial_blas():
            return specimen_test(cell, go_on)

    def wait(self) -> None:
        """Block until the page is closed, or Ctrl-C is pressed."""
        while self._thread.is_alive():
            # Ctrl-C can end a short wait on any system, but not an endless one.
            self._thread.join(0.5)

    def close(self) -> None:
        """Stop serving the page."""
        self.shutdown()
        self.server_close()

    def __exit__(self, *_: object) -> None:
        self.close()


class _Handler(BaseHTTPRequestHandler):
    server: Page
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _send(self, code: int, body: bytes, kind: str = "application/json") -> None:
        with contextlib.suppress(ConnectionError):  # The page may have been closed meanwhile.
            self.send_response(code)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Content-Security-Policy", _POLICY)
            self.send_header("X-Content-Type-Options", "nosniff")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(body)

    def _refuse(self, code: int, reason: str) -> None:
        self._send(code, json_text({"error": reason}).encode())

    def _is_admitted(self) -> bool:
        """Whether a request comes from the page itself; any other is refused.

        The `Host` header is checked too, since another site could point its own name at this
        address.
        """
        host = self.headers.get("Host")
        port = self.server.server_port
        is_link = self.path == "/" and self.headers.get("Sec-Fetch-Dest") == "document"
        is_own = (
            host in (f"{_LOOPBACK}:{port}", f"localhost:{port}")
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
            and (is_link or self.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin"))
        )
        if not is_own:
            self._refuse(403, f"only the page itself is answered; open {self.server.url} directly")
        return is_own

    def do_GET(self) -> None:
        if not self._is_admitted():
            return
        if file := self.server.files.get(self.path.partition("?")[0]):
            self._send(200, file.read_bytes(), _TYPES[Path(file.name).suffix])
        else:
            self._refuse(404, "there is no such file")

    def do_POST(self) -> None:
        if not self._is_admitted():
            return None
        if self.path not in ("/sliders", "/state", "/surface", "/bands", "/test", "/cell"):
            return self._refuse(404, "there is no such question")
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or len(length) > 9 or int(length) > _MOST_REQUEST:
            return self._refuse(
                413, f"a request must state a length of at most {_MOST_REQUEST:,} bytes"
            )
        try:
            request = dict(json.loads(self.rfile.read(int(length))))
        except (ValueError, TypeError, RecursionError):
            return self._refuse(400, "a request must be a JSON object")
        try:
            answer = self.server.answer(self.path, request)
        except (InputError, ConvergenceError) as error:
            answer = {"error": str(error)}
        except Exception as error:  # The page must carry on, and say what happened.
            return self._refuse(500, f"{type(error).__name__}: {error}")
        return self._send(200, json_text(answer).encode())


def explore(cell: CellFile, port: int = 0, browser: bool = True) -> Page:
    """Serve a local web page with a slider for each of a cell's parameters.

    This returns at once. The page can be reached only from this machine.

    Args:
        cell: The result of `open_cell`.
        port: The port to listen on. Zero chooses a free one.
        browser: Whether to open the page in a browser.

    Returns:
        The running `Page`.

    >>> with lj.explore(lj.open_cell(lj.example_path("grid")), browser=False) as page:
    ...     page.url.startswith("http://127.0.0.1:")
    True
    """
    if not isinstance(cell, CellFile):
        raise InputError("a page needs parameters to slide: give what `open_cell` returns")
    page = Page(cell, whole_number("port", port, 0, 65535))
    if browser:
        threading.Thread(target=webbrowser.open, args=(page.url,), daemon=True).start()
    return page

"""Receives the bodies of requests, so that many large ones at once do not fill the memory."""

import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from http import HTTPStatus
from pathlib import Path

from sketchmon.net.server import Refusal, Request, Response

SMALL_BODY_BYTES = 4 << 20  # more than a busy snapshot of the insertion model
_PIECE_BYTES = 1 << 20


class BodyReceiver:
    """A small body is read into memory. A large one waits in a file without a name, and one at a time is loaded.

    A body is loaded only when all of it has arrived, so a slow client holds up no other.
    """

    def __init__(self, folder: Path, max_bytes: int) -> None:
        """`folder` should be on a disk, which the system's temporary folder often is not."""
        self._folder, self._max_bytes = folder, max_bytes
        self._turn = threading.Lock()

    def receive(self, request: Request, take: Callable[[bytes], Response]) -> Response:
        """Returns what `take` makes of the body. Raises Refusal as `Request.body` does, or OSError from the disk."""
        stated = str(request.environ.get("CONTENT_LENGTH", ""))
        length = int(stated) if re.fullmatch(r"[0-9]{1,19}", stated) else 0
        if not SMALL_BODY_BYTES < length <= self._max_bytes:
            return take(request.body(self._max_bytes))  # which refuses a bad length before it reads anything
        with tempfile.TemporaryFile(dir=self._folder, prefix=".body-") as file:
            file.writelines(_pieces(request, length))
            file.seek(0)
            with self._turn:
                return take(file.read(length))


def _pieces(request: Request, length: int) -> Iterator[bytes]:
    for start in range(0, length, _PIECE_BYTES):
        size = min(_PIECE_BYTES, length - start)
        try:
            yield Request(request.environ | {"CONTENT_LENGTH": size}).body(size)
        except Refusal as refusal:
            if refusal.status != HTTPStatus.REQUEST_TIMEOUT:
                raise
            raise Refusal(refusal.status, f"the body of {length} bytes did not arrive in time") from None

"""The web page, and the routes that give out the history."""

import functools
import gzip
import secrets
from http import HTTPStatus

import msgspec

from sketchmon.config.values import parse_count
from sketchmon.net.server import Handler, Refusal, Request, Response
from sketchmon.reports.lists import shortened
from sketchmon.web.history import History
from sketchmon.web.page import page_html

DEFAULT_LAST, DEFAULT_TOP = 10, 10
MAX_ANSWER_BYTES = 64 << 20


def history_routes(history: History) -> dict[tuple[str, str], Handler]:
    run = secrets.token_hex(8)  # windows are numbered from the start, so the page must notice a restart

    def page(_: Request) -> Response:
        return Response(page_html(None), "text/html; charset=utf-8")

    def windows(request: Request) -> Response:
        query = _counts(request, last=DEFAULT_LAST, top=DEFAULT_TOP)
        reports, size = [], 0
        for entry in history.last(query["last"]):
            reports.append(msgspec.json.encode(shortened(entry.report(), query["top"])))
            if (size := size + len(reports[-1])) > MAX_ANSWER_BYTES:
                cause = f"the answer would exceed {MAX_ANSWER_BYTES >> 20} MiB; lower last or top"
                raise Refusal(HTTPStatus.BAD_REQUEST, cause)
        return _json([msgspec.Raw(report) for report in reports])

    def timeline(request: Request) -> Response:
        return _json({"run": run, **history.timeline(_counts(request, first=0)["first"])})

    def window(request: Request) -> Response:
        entry = history.find(_counts(request, id=0)["id"])
        if entry is None:
            return Response.text(HTTPStatus.NOT_FOUND, "that window is not in the history")
        return _json(shortened(entry.report(), DEFAULT_TOP))

    handlers = {"/": page, "/api/v1/windows": windows, "/page/timeline": timeline, "/page/window": window}
    return {("GET", path): functools.partial(_answer, handler) for path, handler in handlers.items()}


def _answer(handler: Handler, request: Request) -> Response:
    response = handler(request)
    headers = (("Cache-Control", "no-store"), ("Vary", "Accept-Encoding"))
    if "gzip" in request.header("Accept-Encoding").replace(",", " ").split():
        return response._replace(body=gzip.compress(response.body, 3), headers=(*headers, ("Content-Encoding", "gzip")))
    return response._replace(headers=headers)


def _counts(request: Request, **counts: int) -> dict[str, int]:
    """The query's values, in place of the defaults."""
    for name, text in request.query.items():
        if name not in counts:
            raise Refusal(HTTPStatus.BAD_REQUEST, f"unknown parameter {name!r}; there is {', '.join(counts)}")
        try:
            counts[name] = parse_count(text)
        except ValueError as error:
            raise Refusal(HTTPStatus.BAD_REQUEST, f"{name}: {error}") from None
    return counts


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), "application/json")

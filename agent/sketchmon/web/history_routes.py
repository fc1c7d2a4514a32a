"""The web page, and the routes that give out the history."""

import functools
import gzip
import secrets
from http import HTTPStatus

import msgspec

from sketchmon.config.values import parse_count
from sketchmon.net.server import Handler, Refusal, Request, Response
from sketchmon.reports.lists import shortened
from sketchmon.web.history import WindowHistory
from sketchmon.web.page import page_html
from sketchmon.web.questions import BadQuestion, Question, parse_parameters

PAGE_TOP = 10


def history_routes(history: WindowHistory) -> dict[tuple[str, str], Handler]:
    run = secrets.token_hex(8)  # windows are numbered from the start, so the page must notice a restart

    def page(_: Request) -> Response:
        return Response(page_html(None), "text/html; charset=utf-8")

    def windows(request: Request) -> Response:
        reports = history.windows(Question.parse(request.query))
        return Response(b"[%b]" % b",".join(reports), "application/json")

    def timeline(request: Request) -> Response:
        return _json({"run": run, **history.timeline(_number(request, "first"))})

    def window(request: Request) -> Response:
        entry = history.find(_number(request, "id"))
        if entry is None:
            return Response.text(HTTPStatus.NOT_FOUND, "that window is not in the history")
        return _json(shortened(entry.report(), PAGE_TOP))

    handlers = {"/": page, "/api/v1/windows": windows, "/page/timeline": timeline, "/page/window": window}
    return {("GET", path): functools.partial(_answer, handler) for path, handler in handlers.items()}


def _answer(handler: Handler, request: Request) -> Response:
    try:
        response = handler(request)
    except BadQuestion as error:
        raise Refusal(HTTPStatus.BAD_REQUEST, str(error)) from None
    headers = (("Cache-Control", "no-store"), ("Vary", "Accept-Encoding"))
    if "gzip" in request.header("Accept-Encoding").replace(",", " ").split():
        return response._replace(body=gzip.compress(response.body, 3), headers=(*headers, ("Content-Encoding", "gzip")))
    return response._replace(headers=headers)


def _number(request: Request, name: str) -> int:
    """The value of a request's only parameter, or 0."""
    number: int = parse_parameters(request.query, {name: parse_count}).get(name, 0)
    return number


def _json(value: object) -> Response:
    return Response(msgspec.json.encode(value), "application/json")

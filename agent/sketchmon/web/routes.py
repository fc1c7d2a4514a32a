"""The routes that an agent and a collector both serve."""

from collections.abc import Callable, Iterable
from http import HTTPStatus

from prometheus_client.exposition import choose_encoder

from sketchmon.metrics.metrics import Collector, Sample
from sketchmon.net.server import Handler, Request, Response
from sketchmon.web.board import Board
from sketchmon.web.history_routes import history_routes

Probe = Callable[[], str | None]  # what is wrong, if anything


def common_routes(
    board: Board, samples: Callable[[], Iterable[Sample]], health: Probe, readiness: Probe
) -> dict[tuple[str, str], Handler]:
    def scrape(request: Request) -> Response:
        encode, content_type = choose_encoder(request.header("Accept"))
        return Response(encode(Collector(samples)), content_type)

    return {
        ("GET", "/metrics"): scrape,
        ("GET", "/healthz"): _probe(health),
        ("GET", "/readyz"): _probe(readiness),
        **history_routes(board.history),
    }


def _probe(find_problem: Probe) -> Handler:
    def answer(_: Request) -> Response:
        problem = find_problem()
        return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, problem) if problem else Response.text(HTTPStatus.OK, "ok")

    return answer

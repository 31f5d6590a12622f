"""The server's routes. static/backend_server.js is the only caller.

No route takes a path. A picture or sound is asked for by its row, so only files that the log names are ever served.
"""

import json
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.files import RecordError
from lightning_lvo.review.page.cards import Split
from lightning_lvo.review.page.media import as_png, is_shown_by_browsers, is_sound
from lightning_lvo.review.server.decisions import Change, Label
from lightning_lvo.review.server.session import Session

_Answer = Callable[[Request, bytes], Any]
_MAX_CARDS, _MAX_WORDS = 5000, 50
# The page loads the next cards' pictures ahead, which helps only if the browser keeps them.
_CACHED = {"Cache-Control": "private, max-age=600"}


class _Fields:
    """The fields of a request's JSON body, each checked as it is read."""

    def __init__(self, body: bytes) -> None:
        try:
            self._fields = dict(json.loads(body))
        except (ValueError, TypeError, RecursionError):
            raise RecordError("The request is not a JSON object.") from None

    def get(self, name: str, kind: type) -> Any:
        """Return the field ``name``, which must be of the type ``kind``."""
        if type(self._fields.get(name)) is not kind:
            raise RecordError(f"The request needs the field {name!r}, of the type {kind.__name__}.")
        return self._fields[name]


def _row(split: Split, row: Any) -> int:
    if type(row) is not int or not 0 <= row < len(split.samples.given):
        raise RecordError(f"The {split.log.split} set has no row {row!r:.40}.")
    return row


def _label(label: Any) -> Label:
    if not (label is None or isinstance(label, str) or (type(label) is int and label == DROPPED)):
        raise RecordError(f"A label must be a string, {DROPPED} or null, but is {label!r:.40}.")
    return label


class _Routes:
    """Each public method answers one route. It takes the request and its body, and returns a response or JSON."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.html = session.page()

    def _split(self, name: Any) -> Split:
        if not isinstance(name, str) or name not in self.session.splits:
            raise RecordError(f"The log has no split {name!r:.40}.")
        return self.session.splits[name]

    def _change(self, change: Any) -> Change:
        if not isinstance(change, list) or len(change) != 4:
            raise RecordError("A change must be a list of a split, a row, a label and the label before.")
        return change[0], _row(self._split(change[0]), change[1]), _label(change[2]), _label(change[3])

    def page(self, request: Request, body: bytes) -> Response:
        return HTMLResponse(self.html)

    def media(self, request: Request, body: bytes) -> Response:
        split = self._split(request.path_params["split"])
        media = split.source.media(_row(split, request.path_params["row"]))
        if media is None:
            return PlainTextResponse("This sample has no picture or sound.", 404)
        if not (is_sound(media) or is_shown_by_browsers(media)):
            return Response(as_png(media), media_type="image/png", headers=_CACHED)
        if isinstance(media, str):
            return FileResponse(media, headers=_CACHED)
        return Response(media, media_type="application/octet-stream", headers=_CACHED)

    def decisions(self, request: Request, body: bytes) -> Any:
        fields = _Fields(body)
        changes = list(map(self._change, fields.get("changes", list)))
        return self.session.exchange(fields.get("tab", str), changes, fields.get("revision", str))

    def next(self, request: Request, body: bytes) -> Any:
        fields, main = _Fields(body), self.session.main
        current, skipped = ([_row(main, row) for row in fields.get(name, list)] for name in ("current", "skipped"))
        count = min(max(fields.get("count", int), 0), _MAX_CARDS)
        rows = self.session.next_rows(fields.get("tab", str), count, current, skipped)
        return {"rows": rows, "cards": self.session.cards(main, rows)}

    def cards(self, request: Request, body: bytes) -> Any:
        fields = _Fields(body)
        split = self._split(fields.get("split", str))
        return self.session.cards(split, [_row(split, row) for row in fields.get("rows", list)[:_MAX_CARDS]])

    def table(self, request: Request, body: bytes) -> Any:
        return self._split(request.path_params["split"]).table()

    def search(self, request: Request, body: bytes) -> Any:
        fields = _Fields(body)
        return self._split(fields.get("split", str)).search(list(map(str, fields.get("words", list)[:_MAX_WORDS])))

    def map(self, request: Request, body: bytes) -> Any:
        return self.session.map

    def read_file(self, request: Request, body: bytes) -> Any:
        return self.session.read_file(request.query_params.get("name", "corrections.csv"), body)

    def corrections(self, request: Request, body: bytes) -> Response:
        return Response(self.session.decisions.as_file(), media_type="text/csv")

    def apply(self, request: Request, body: bytes) -> Any:
        fields = _Fields(body)
        return self.session.write_dataset(fields.get("name", str), fields.get("undecided", str))


def _endpoint(answer: _Answer) -> Callable[[Request], Awaitable[Response]]:
    """Return an endpoint that runs ``answer`` in a thread, and turns its errors into a message for the page."""

    def respond(request: Request, body: bytes) -> Response:
        try:
            result = answer(request, body)
        except (ValueError, ImportError) as error:
            return PlainTextResponse(str(error).encode(errors="replace"), 400)
        except OSError as error:
            message = f"Cannot use {error.filename or 'the disk'}: {error.strerror or error}. Mend that, and try again."
            return PlainTextResponse(message.encode(errors="replace"), 500)
        # Starlette's JSONResponse writes UTF-8, which fails on a file name that is not Unicode.
        return result if isinstance(result, Response) else Response(json.dumps(result), media_type="application/json")

    async def endpoint(request: Request) -> Response:
        return await run_in_threadpool(respond, request, await request.body())

    return endpoint


def make_app(session: Session) -> Starlette:
    """Return the application that serves ``session``. It must be wrapped in a ``Guard``."""
    routes = _Routes(session)
    gets: dict[str, _Answer] = {
        "/": routes.page,
        "/media/{split}/{row:int}": routes.media,
        "/api/table/{split}": routes.table,
        "/api/map": routes.map,
        "/api/corrections": routes.corrections,
    }
    posts: dict[str, _Answer] = {
        "/api/decisions": routes.decisions,
        "/api/next": routes.next,
        "/api/cards": routes.cards,
        "/api/search": routes.search,
        "/api/import": routes.read_file,
        "/api/apply": routes.apply,
    }
    table = [Route(path, _endpoint(answer)) for path, answer in gets.items()]
    table += [Route(path, _endpoint(answer), methods=["POST"]) for path, answer in posts.items()]
    return Starlette(routes=table)

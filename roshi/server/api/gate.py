"""Judging a request's head by its token."""

import re
from collections.abc import Awaitable
from urllib.parse import unquote_to_bytes

from roshi.errors import AccessError, InputError
from roshi.server.access.grants import Grant, Right, TokenError
from roshi.server.access.tokens import Tokens, bearer
from roshi.server.api import shapes
from roshi.server.api.routes import HttpRoute
from roshi.server.api.validation import Validator
from roshi.server.http.messages import Body, Request, Response, Stream
from roshi.server.http.problems import answer_to, problem
from roshi.server.settings import Limits

_IN_QUERY = re.compile(rb"(?:^|&)token=([^&]*)")


class Gate:
    def __init__(self, tokens: Tokens, limits: Limits) -> None:
        self._tokens = tokens
        self._claims = Validator(shapes.Claim, limits, base64=False)

    def refusal(self, request: Request, right: Right) -> Response | None:
        """It also gives the request its `grant`."""
        if right is Right.NONE:
            return None
        try:
            request.grant = grant = self._grant(request)
        except AccessError as error:
            return answer_to(TokenError(str(error)))
        return problem(403, cause) if (cause := grant.lacks(right)) else None

    def guarded(self, route: HttpRoute) -> HttpRoute:
        """The token is judged again at a request's turn, which a slow body or a pipeline can put off."""
        right, handle, _ = route

        def guard(request: Request) -> Awaitable[Body | Stream]:
            assert handle
            if not (grant := request.grant and self._tokens.current(request.grant)):
                raise TokenError("the token has expired or been revoked since this request began")
            if grant is not request.grant and (cause := grant.lacks(right)):
                raise AccessError(cause)
            request.grant = grant
            return handle(request)

        return route._replace(handle=guard) if handle and self._tokens.closed else route

    def _grant(self, request: Request) -> Grant:
        need = "this server needs a valid token: send `Authorization: Bearer TOKEN`"
        if token := bearer(request.headers):
            if grant := self._tokens.grant(token):
                return grant
        elif found := _IN_QUERY.search(request.query):  # URLs get into logs, so only for tokens that expire
            token, request.query = unquote_to_bytes(found[1]), _IN_QUERY.sub(b"", request.query)
            need = "?token= must be a valid feed token: send any other as `Authorization: Bearer TOKEN`"
        if not (grant := self._tokens.feed_grant(token)):
            raise AccessError(need)
        if type(feed := grant.feed) is not dict or feed.get("keys") is feed.get("keys_from") is None:
            raise AccessError("the token's claim feed must be an object with keys or keys_from")
        try:
            claim = self._claims.python(feed)
        except InputError as error:
            raise AccessError(f"the token's claim feed: {error}") from None
        may_remove = claim.get("unread_in") is not None
        return grant._replace(feed=claim, rights=Right.FEED | Right.REMOVE if may_remove else Right.FEED)

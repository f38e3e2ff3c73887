"""Judging a request by its token, as soon as its headers have come."""

import re
from collections.abc import Awaitable
from urllib.parse import unquote_to_bytes

from roshi.errors import AccessError, InputError
from roshi.server.access.grants import Grant, Right, TokenError
from roshi.server.access.tokens import Tokens, bearer
from roshi.server.api import shapes
from roshi.server.api.endpoints import Endpoint
from roshi.server.api.validation import Validator
from roshi.server.http.messages import Body, Request, Response, Stream
from roshi.server.http.problems import answer_to, problem
from roshi.server.settings import Limits

_IN_QUERY = re.compile(rb"(?:^|&)token=([^&]*)")


class Gate:
    """Finds what a request's token grants, and refuses a request that it does not cover."""

    def __init__(self, tokens: Tokens, limits: Limits) -> None:
        self._tokens = tokens
        self._claims = Validator(shapes.Claim, limits, base64=False)

    def refusal(self, request: Request, right: Right) -> Response | None:
        """Return the answer to a request that lacks the right, if it does. It also sets its `grant`."""
        if right is Right.NONE:
            return None
        try:
            request.grant = grant = self._grant(request)
        except AccessError as error:
            return answer_to(TokenError(str(error)))
        return problem(403, cause) if (cause := grant.lacks(right)) else None

    def guarded(self, endpoint: Endpoint) -> Endpoint:
        """The token is judged again at a request's turn, which a slow body or a pipeline can put off."""
        right, handle, _ = endpoint

        def guard(request: Request) -> Awaitable[Body | Stream]:
            assert handle
            if not (grant := request.grant and self._tokens.current(request.grant)):
                raise TokenError("the token has expired or been revoked since this request began")
            if grant is not request.grant and (cause := grant.lacks(right)):
                raise AccessError(cause)
            request.grant = grant
            return handle(request)

        return endpoint._replace(handle=guard) if handle and self._tokens.closed else endpoint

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
        feed = grant.feed
        if type(feed) is not dict or (feed.get("keys") is None and feed.get("keys_from") is None):
            raise AccessError("the token's claim feed must be an object with keys or keys_from")
        try:
            claim = self._claims.python(feed)
        except InputError as error:
            raise AccessError(f"the token's claim feed: {error}") from None
        may_remove = claim.get("unread_in") is not None
        return grant._replace(feed=claim, rights=Right.FEED | Right.REMOVE if may_remove else Right.FEED)

"""These functions make a client's methods out of those of `Calls`, by giving each step to its transport."""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from functools import wraps
from typing import Any, Concatenate, ParamSpec, cast

from roshi.client.messages import Attempt, Pull
from roshi.client.servers import Call, Series, T
from roshi.errors import UnavailableError

P = ParamSpec("P")


def blocking(call: Callable[Concatenate[Any, P], Call[T]]) -> Callable[Concatenate[Any, P], T]:
    @wraps(call)
    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = call(self._calls, *args, **kwargs)
        try:
            attempt = next(steps)
            while True:
                attempt = steps.send(self._transport.make(attempt))
        except StopIteration as end:
            return cast(T, end.value)

    return method


def awaited(
    call: Callable[Concatenate[Any, P], Call[T]],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]:
    @wraps(call)
    async def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        steps = call(self._calls, *args, **kwargs)
        try:
            attempt = next(steps)
            while True:
                attempt = steps.send(await self._transport.make(attempt))
        except StopIteration as end:
            return cast(T, end.value)

    return method


def blocking_series(
    call: Callable[Concatenate[Any, P], Series[T]],
) -> Callable[Concatenate[Any, P], Generator[T, None, None]]:
    @wraps(call)
    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> Generator[T, None, None]:
        steps = call(self._calls, *args, **kwargs)
        stream = None
        outcome: Any = None
        try:
            while (step := _next_step(steps, outcome)) is not None:
                if isinstance(step, Attempt):
                    outcome = self._transport.make(step)
                elif isinstance(step, Pull):
                    stream = step.stream
                    try:
                        outcome = next(stream, None)
                    except UnavailableError as error:
                        outcome = error
                else:
                    yield from step
        finally:
            if stream:
                stream.close()

    return method


def awaited_series(
    call: Callable[Concatenate[Any, P], Series[T]],
) -> Callable[Concatenate[Any, P], AsyncGenerator[T, None]]:
    @wraps(call)
    async def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> AsyncGenerator[T, None]:
        steps = call(self._calls, *args, **kwargs)
        stream = None
        outcome: Any = None
        try:
            while (step := _next_step(steps, outcome)) is not None:
                if isinstance(step, Attempt):
                    outcome = await self._transport.make(step)
                elif isinstance(step, Pull):
                    stream = step.stream
                    try:
                        outcome = await anext(stream, None)
                    except UnavailableError as error:
                        outcome = error
                else:
                    for item in step:
                        yield item
        finally:
            if stream:
                await stream.aclose()

    return method


def _next_step(series: Series[T], outcome: Any) -> Attempt | Pull | list[T] | None:
    try:
        return series.send(outcome)
    except StopIteration:
        return None

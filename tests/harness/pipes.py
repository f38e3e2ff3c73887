"""Input that arrives as it does through a pipe."""

import io


class Pipe(io.RawIOBase):
    """Cannot seek, and gives a few bytes at a time."""

    def __init__(self, data: bytes, step: int) -> None:
        self.source = io.BytesIO(data)
        self._step = step

    def read(self, size: int = -1) -> bytes:
        return self.source.read(min(size, self._step))

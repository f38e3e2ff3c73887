"""How much each instance's journal keeps. No I/O."""

from dataclasses import dataclass

from roshi.errors import ConfigError
from roshi.support.text import duration, size

MIN_BYTES, MAX_BYTES = 2**10, 2**40
MIN_AGE_S = 1


@dataclass(frozen=True)
class JournalLimits:
    """The limits of each instance's journal. An entry goes when it is past either."""

    max_age_s: int | float = 3_600  # msgspec would turn a stored 3600 into 3600.0 for a plain float
    max_bytes: int = 32 * 2**20

    def __post_init__(self) -> None:
        if self.max_age_s < MIN_AGE_S:
            raise ConfigError(f"a journal's max age must be {MIN_AGE_S}s or more")
        if not MIN_BYTES <= self.max_bytes <= MAX_BYTES:
            raise ConfigError("a journal's max bytes must be from 1KiB to 1024GiB")

    def __str__(self) -> str:
        return f"changes for {duration(self.max_age_s)}, up to {size(self.max_bytes)} on each instance"

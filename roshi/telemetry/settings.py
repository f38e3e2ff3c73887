"""Where metrics go, and under which names."""

import re
from dataclasses import dataclass

from roshi.errors import ConfigError


@dataclass(frozen=True)
class TelemetrySettings:
    """The settings of Prometheus and statsd.

    Quantiles cover the last `window_s`. Only timings are sampled for statsd, and counts are exact.
    """

    namespace: str
    window_s: float = 10.0
    statsd: tuple[str, int] | None = None
    statsd_sample_rate: float = 0.1
    statsd_prefix: str = "roshi."

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([a-zA-Z_]\w*)?", self.namespace, re.ASCII):
            raise ConfigError("the Prometheus namespace may hold only letters, digits and underscores")
        if not 0 <= self.statsd_sample_rate <= 1:
            raise ConfigError("the statsd sample rate must be from 0 to 1")
        if not self.window_s > 0:
            raise ConfigError("the Prometheus summary age must be above 0")

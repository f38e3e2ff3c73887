"""The benchmark's one error."""


class RunError(Exception):
    """A wrong answer, or an error of any kind. Such a run has no figures."""

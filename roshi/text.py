"""Users' bytes as text that is inert in logs, terminals and pictures."""

MAX_QUOTED_CHARS = 80


def printable(value: bytes | str) -> str:
    """Spell out, as escapes, all that is not UTF-8 or that a terminal would act on."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(value: bytes | str) -> str:
    """A short, printable form of a value, for a message."""
    ellipsis = "..." if len(value) > MAX_QUOTED_CHARS else ""
    return f"'{printable(value[:MAX_QUOTED_CHARS])}{ellipsis}'"

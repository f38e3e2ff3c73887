"""The commands: `roshi` (see `main`), and `roshi-server` and `roshi-walker` (see `dropin`).

Settings are parsed here and nowhere else. A command imports its heavy parts only when it runs, so
that `--help` answers at once.
"""

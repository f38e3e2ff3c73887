"""`python -m roshi` is `roshi`."""

from roshi.cli.main import main

main()

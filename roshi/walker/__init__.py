"""A walk compares and repairs every key. `summary` holds what it found."""

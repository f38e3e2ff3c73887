"""Where keys live: the key hashes, slice maps, the ways to make them, and layouts. No I/O."""

"""This package says where keys live: by the key hashes, slice maps and layouts. No I/O."""

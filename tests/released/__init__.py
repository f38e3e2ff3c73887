"""What each release stored, as tests that it still opens.

`python -m tests.released COMMIT` runs a release from git, and writes its recording to this folder.
"""

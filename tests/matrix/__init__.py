"""The crash matrix: every reshard, stopped at every point, with every fault on every role of instance.

`scenarios` and `cells` say what there is to try, `story` and `mishap` act it out, and `oracle` judges it.
`python -m tests.matrix` runs them all, and the test suite runs a sample.
"""

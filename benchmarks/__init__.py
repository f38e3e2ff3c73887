"""The benchmark: `python -m benchmarks --help`. It starts all that it measures, on loopback.

`suites` lists the workloads. `loads`, `jobs` and `ceiling` each measure one run of one, `runner`
repeats them in rounds, and `report` and `chart` present the result.
"""

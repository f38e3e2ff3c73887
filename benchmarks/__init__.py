"""The benchmark: `python -m benchmarks --help`. It starts all that it measures, on loopback.

`suites` lists the workloads. `loads`, `replay`, `jobs`, `transfers`, `startup`, `width` and `footprint`
each measure one kind, `runner` repeats them in rounds, and `report` and `chart` present the result.
"""

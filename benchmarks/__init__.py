"""The benchmark: `python -m benchmarks --help`. It starts all that it measures, on loopback.

`suites` lists the workloads, and `runner` repeats each in rounds. The packages are, from the top:
`reporting` presents the figures, `workloads` measures them, `requests` makes and checks HTTP traffic,
and `rig` starts the instances and the programs.
"""

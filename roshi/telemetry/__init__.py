"""Getting the metrics out, under the original Roshi's names and summed over all workers.

Workers count in `shared_memory`. A `Reporter` in each sends statsd and renders Prometheus text. It also
finds the `hotkeys`, shows the `load` that they cause and the pins that would `balance` it, and keeps a
short `history` of rates.
"""

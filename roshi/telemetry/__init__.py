"""Getting the metrics out, under the original Roshi's names and summed over all workers.

Workers count on a shared `memory`. A `Reporter` in each sends statsd and renders Prometheus text.
"""

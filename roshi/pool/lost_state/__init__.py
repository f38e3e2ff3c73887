"""This package notices that an instance has lost state. Start with `rule`; `counters` makes its calls.

Two parts of the rule run elsewhere, since they are parts of a larger step: `fence.lua` checks the counter
in every call, and `topology.trust` judges an instance that has lost its topology too.
"""

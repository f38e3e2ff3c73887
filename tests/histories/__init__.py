"""Histories in which an instance loses its state or its identity: one file for each of the five rules."""

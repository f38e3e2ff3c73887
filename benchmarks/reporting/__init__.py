"""These modules keep the figures of a run, and present them as tables and as a chart."""

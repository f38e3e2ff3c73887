"""Who must answer for a key (`routes`), how their replies are counted (`tally`), and when to `retry`.

Small requests share their jobs in `batches`.
"""

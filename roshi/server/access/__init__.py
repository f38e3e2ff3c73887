"""Who may do what: a server's `tokens`, which come from `token_files` and stand for `grants`.

`origins` keeps the pages of other sites away, and `certificate` is for HTTPS.
`api/gate.py` finds a request's grant by its headers, and `api/scope.py` holds its fields to that grant.
"""

"""Access logs and research traces, as people have them.

`lines.py` gets text out of a file. `log.py` finds its format, one of `access.py` or `tables.py`,
and gives an `Entry` for each line. `pieces.py` cuts requests into what a cache would hold.
"""

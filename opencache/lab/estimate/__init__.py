"""What a cache would have saved on the requests of some logs.

`owners.py` says whose each line is. `census.py` counts every line and keeps a sample. `player.py`
plays the sample through the simulator's cache, `scaling.py` scales its misses up to all lines, and
`report.py` says what came of it.
"""

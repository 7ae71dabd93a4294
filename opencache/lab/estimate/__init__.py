"""What a cache would have saved on the requests of some logs.

`owners.py` says whose each line is. `census.py` counts every line and keeps a sample. `savings.py`
plays the sample through the simulator's cache, and `report.py` says what came of it.
"""

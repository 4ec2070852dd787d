"""A repair in five steps, each a package: `read`, `detect`, `fit`, `fill` and `write`.

`api` runs them. The engine names no method: it cuts, schedules, joins, and applies one held-out
scale to the error bars.
"""

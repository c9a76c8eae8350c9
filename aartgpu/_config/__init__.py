"""Turn settings into checked objects.

`load` reads a file, a preset or a mapping and fills in every key, as `_core/schema.py` and the kinds of source and flow
declare them. `build` makes the objects, `unused` reports the keys without effect, and `template` lists them for users.
"""

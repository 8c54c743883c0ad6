"""The measurements behind docs/results.md.

A benchmark is a module with a `run` that yields `Figure`s and `Row`s, and is named in
`results.GROUPS`. Its docstring is its section of the page: a title, and then the method.
"""

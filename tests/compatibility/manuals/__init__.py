"""Runs the examples in a release's own manual, on that release and on other code."""

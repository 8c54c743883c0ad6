"""Scenes, fault schedules and clusters that tests and benchmarks share. It is not installed."""

"""Starting a network: as processes on this machine, or as containers."""

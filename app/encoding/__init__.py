"""The sensor's side: turning samples into measurements, in Python or in C."""

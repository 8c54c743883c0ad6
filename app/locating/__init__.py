"""Locating talkers: from the arrays and their sound to the sources in each window."""

"""The coordinator's live page."""

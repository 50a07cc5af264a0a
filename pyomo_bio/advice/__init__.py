"""Advice for a batch that is running."""

"""The best operation under uncertainty."""

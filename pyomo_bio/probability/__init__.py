"""Distributions, and ways to sample, tabulate and store them."""

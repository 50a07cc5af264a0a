"""Uncertainty carried through a model."""

"""Pyomo.DAE models taken in as a Model."""

"""SBML files into models, and models into SBML files."""

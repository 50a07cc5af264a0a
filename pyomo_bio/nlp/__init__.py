"""A Pyomo NLP handed to IPOPT, or to another solver."""

"""PEtab problems, as ordinary models, runs and measurements."""

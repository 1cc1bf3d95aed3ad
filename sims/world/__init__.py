"""Runs a scenario with real nodes, and scores them against the truth."""

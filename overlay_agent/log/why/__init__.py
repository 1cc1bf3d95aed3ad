"""Explanations in plain sentences, from the log alone."""

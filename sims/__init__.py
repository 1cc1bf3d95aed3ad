"""Worlds to run nodes in."""

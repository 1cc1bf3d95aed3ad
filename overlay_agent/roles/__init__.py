"""Measuring whether strangers can reach this node, and taking the role that follows."""

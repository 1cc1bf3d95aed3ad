"""The decision log: a SQLite file of what nodes decided and why, and the ways to read it."""

"""The messages that peers exchange inside a session, by subject."""

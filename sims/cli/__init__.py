"""The commands that `sims` adds to the command line."""

"""What peers say to each other and remember of each other. Internal; synchronous, no I/O."""

"""The overlay: homes, routing among supernodes, records and relaying."""

"""Many simulations: a scenario over values and seeds, and what their results say together."""

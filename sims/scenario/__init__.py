"""What to simulate: scenarios, their files, and the sites that a population stands for."""

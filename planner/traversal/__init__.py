"""From two NAT profiles, and what failed so far, to a plan for a direct path."""

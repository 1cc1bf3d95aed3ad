"""What this node knows of its own network, and the one STUN client."""

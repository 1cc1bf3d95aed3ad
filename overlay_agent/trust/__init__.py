"""Who is a member of a closed overlay, and in which groups. `peers.trust.ledger` has the rules."""

"""Who belongs to a closed overlay: what its owner and its admins sign, and what follows from all of that."""

"""A closed overlay in a scenario: its operators, its thieves, and what must hold of who gets in."""

"""Sources at continuous positions: how many there are, where, and how surely."""

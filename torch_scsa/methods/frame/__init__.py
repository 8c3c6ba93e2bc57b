"""Recovery of a signal that is sparse in a tight frame: `transform=`."""

"""One iteration of each algorithm, as a pure function of its state. Private."""

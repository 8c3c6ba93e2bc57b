"""What is minimised: a `Loss`, a `Penalty` on `Groups`, and a `Constraint`. Private."""

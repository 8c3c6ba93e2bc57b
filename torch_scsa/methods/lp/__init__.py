"""The paper's SCSA-LP, for Ax = b without noise: weighted ℓ1 programs by the simplex method."""

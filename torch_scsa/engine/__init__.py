"""The driver, the loops that repeat a step, and implicit gradients. Private."""

"""`UnrolledFPBCD(iteration="robust")`: an iteration on the channels' second moments, and what tweaks it."""

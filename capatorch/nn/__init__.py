"""What learns: features, tweaks, layers, the unrolled network and its files."""

"""The unrolled network: iterations of `paper/` whose prices are scaled by learned factors, as in `nn/`."""

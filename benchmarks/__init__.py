"""Speed, quality and memory. `make bench` runs them."""

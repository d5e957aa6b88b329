"""What `scripts/bench` and `scripts/scale` are made of."""

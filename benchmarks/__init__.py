"""Speed and memory, as ratios measured side by side. `make bench` runs them all; docs/benchmarks.md has the figures."""

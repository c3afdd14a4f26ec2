"""Benchmarks. `scripts/bench --help` lists them; docs/performance.md and docs/detection.md have the figures."""

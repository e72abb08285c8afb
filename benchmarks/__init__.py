"""Speed and quality benchmarks. See docs/benchmarks.md."""

"""The guard against slowdowns: ``python -m bench.check BASE``. See docs/performance.md."""

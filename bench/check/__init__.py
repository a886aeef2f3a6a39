"""The guard against slowdowns: ``python -m bench.check BASE``.

asv, pyperf and pytest-benchmark compare times that were taken seconds or minutes apart, and a
shared machine drifts by more than the threshold in that time. Here two live processes take turns
every few milliseconds, and only ratios of neighbouring batches are used.
"""

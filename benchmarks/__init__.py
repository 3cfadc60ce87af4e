"""Benchmark programs. Run one from the checkout as `python -m benchmarks.workloads`; each takes `--help`.

docs/benchmarks.md lists the programs. The peers come with `pip install ".[bench]"`.
"""

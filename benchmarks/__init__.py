"""Benchmark programs. Run one from the checkout as `python -m benchmarks.lp`; each takes `--help`.

The programs are `lp`, `variants`, `gradients`, `sdp` and `collections`. The peers come with
`pip install ".[bench]"`.
"""

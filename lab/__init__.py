"""Hosts in network namespaces, with the real daemons on them, for the demo, the tests and the benchmarks."""

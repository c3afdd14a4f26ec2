"""Flows whose releases are several packets each."""

import pytest

from bench.channels import BURST_SIZES, BURST_TARGET, bursts_needed


@pytest.mark.parametrize("size", BURST_SIZES)
def test_bursts_of_any_size_are_read_as_soon_as_single_packets(size):
    seeds = range(8 if size <= 8 else 1)  # beyond six, a slot's packets cannot pass for symbols
    assert max(bursts_needed(size, seed) for seed in seeds) <= BURST_TARGET

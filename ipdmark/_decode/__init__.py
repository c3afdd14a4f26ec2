"""From packets to findings. It reads no clock and does no I/O.

The `decoder` hands each flow's packets to its readers, one for each scheme. `expected` has the tags that are on the
air, the `allowance` prices every test, and `nesting` weighs the `findings` on a tunnel against those inside it.
"""

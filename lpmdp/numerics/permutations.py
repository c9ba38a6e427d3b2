"""Renumbering states, so that a sweep walks straight through memory."""

import numpy as np

from lpmdp.support.checks import Array


def inverse(order: Array) -> Array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place


def groups_in_order(offsets: Array, order: Array) -> tuple[Array, Array]:
    """The members of consecutive groups, with the groups in this order; and their new offsets."""
    counts = np.diff(offsets).astype(np.int32)[order]
    starts = np.concatenate([[0], np.cumsum(counts)])
    shift = (offsets[order] - starts[:-1]).astype(np.int32)
    return np.repeat(shift, counts) + np.arange(offsets[-1], dtype=np.int32), starts

"""Capture files: reading them as batches of packets, and writing them again with new times.

The `reader` takes files through `parse`, `set_backs`, and `order` or `disk_sort`. To mark one, `rewrite` loads it,
`retime` gives each packet its release, and `rewrite` makes the new bytes for the `output`.
"""

from .flows import flow_times
from .folders import without_folders
from .parse import is_capture
from .reader import Reader

__all__ = ["Reader", "flow_times", "is_capture", "without_folders"]

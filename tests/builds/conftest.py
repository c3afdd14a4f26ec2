"""`scripts/other-builds` sets IPDMARK_ALL_BUILDS, and installs what the slower of these need."""

import os

collect_ignore = (
    [] if os.environ.get("IPDMARK_ALL_BUILDS") else ["test_arm64.py", "test_debian13.py", "test_pythons.py"]
)

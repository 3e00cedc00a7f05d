"""What `fingerprint-rs doctor` runs. It has a process of its own, since a mismatched rpy2 can crash."""

import sys

from ._for_python.doctor import report

sys.exit(report())

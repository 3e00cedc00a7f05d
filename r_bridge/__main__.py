"""What `fingerprint-rs doctor` runs. It has a process of its own, since a mismatched rpy2 can crash."""

import sys

from ._doctor import report

sys.exit(report())

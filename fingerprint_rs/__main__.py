"""`python -m fingerprint_rs` is the `fingerprint-rs` command."""

from .cli import run

if __name__ == "__main__":
    run()

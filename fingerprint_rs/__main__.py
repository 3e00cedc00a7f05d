"""`python -m fingerprint_rs` is the `fingerprint-rs` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="fingerprint-rs")

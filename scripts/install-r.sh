#!/bin/sh
# Makes sure that R and the packages that the tests compare against are present.
set -eu
packages="lintr mlmRev $(tr '\n' ' ' <"$(dirname "$0")/r-packages.txt")"

# rpy2 is built against R, which takes its headers and a compiler.
if command -v Rscript >/dev/null && command -v "$(R CMD config CC 2>/dev/null | cut -d" " -f1)" >/dev/null &&
    Rscript -e 'quit(status = !all(nzchar(sapply(commandArgs(TRUE), \(p) system.file(package = p)))))' $packages; then
    exit 0
fi

if ! command -v apt-get >/dev/null; then
    echo "The tests compare against R. Install R (https://www.r-project.org), and then run in R:" >&2
    echo "  install.packages(strsplit('$packages', ' ')[[1]])" >&2
    echo "To run only the tests that need no R: make .venv/.dev && .venv/bin/pytest" >&2
    exit 1
fi

debs="r-base-core r-base-dev libffi-dev $(printf 'r-cran-%s ' $packages | tr '[:upper:]' '[:lower:]')"
echo "The tests compare against R. Installing with apt: $debs"
sudo=""
[ "$(id -u)" -eq 0 ] || sudo="sudo"
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $debs

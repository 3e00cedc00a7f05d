#!/bin/sh
# Makes the environment of `make test-newest` in the folder $1: the newest Python that Numba supports, and a current R.
set -eu
prefix=$1

if ! command -v micromamba >/dev/null; then
    echo "The newest Python and R come from conda-forge. Install micromamba: https://mamba.readthedocs.io" >&2
    exit 1
fi

r_packages=$(sed 's/^/r-/' "$(dirname "$0")/r-packages.txt" | tr '[:upper:]' '[:lower:]')
# rpy2 is built from source, and links to what R links to.
libraries="bzip2 icu libdeflate libiconv liblzma-devel pcre2 zlib zstd"
rm -rf "$prefix"
micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
    python=3.15 pip "r-base>=4.5" "r-lme4>=2" r-mmrm $r_packages $libraries

# conda-forge lacks mlmRev. The tests need only its data, which any R can read.
cp -RL "$(Rscript -e 'cat(system.file(package = "mlmRev"))')" "$prefix/lib/R/library/"

# A cached wheel of rpy2 may have been built for another R.
micromamba run --prefix "$prefix" python -m pip install --quiet --no-cache-dir --editable ".[dev,r]"

# reticulate embeds Python's shared library, which conda-forge's 3.15 lacks. So the R package is tested on 3.14.
micromamba create --yes --quiet --prefix "$prefix/python3.14" --override-channels --channel conda-forge python=3.14
"$prefix/python3.14/bin/python" -m venv "$prefix/reticulate"
"$prefix/reticulate/bin/python" -m pip install --quiet --editable .

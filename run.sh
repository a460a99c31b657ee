#!/usr/bin/env bash
# Sets up R and a virtual environment (.venv), then runs the demo or the checks.
#   ./run.sh demo [flags of pyldfr demo]
#   ./run.sh test [flags of pytest]
# On Debian it installs what is missing. Elsewhere, install R, nlme and mgcv first.
set -euo pipefail
cd "$(dirname "$0")"

task=${1:-}
case "$task" in
  demo) extras=plot,files ;;
  test) extras=dev ;;
  *) echo "usage: ./run.sh demo | test" >&2; exit 2 ;;
esac
shift

has_r_package() { Rscript -e "quit(status = !nzchar(system.file(package = '$1')))" >/dev/null 2>&1; }
has_debian_package() { dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed'; }

missing=()
for package in nlme mgcv; do has_r_package "$package" || missing+=("r-cran-$package"); done
if [ "$task" = test ]; then
  has_r_package lintr || missing+=(r-cran-lintr)
  command -v git >/dev/null || missing+=(git)
fi
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
# pip compiles rpy2 against the headers of Python and of R.
python3 -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' \
  2>/dev/null || missing+=(python3-dev)
if command -v dpkg-query >/dev/null && [[ "$(command -v R || echo /usr/bin/R)" =~ ^(/usr)?/bin/R$ ]]; then
  for package in r-base-core r-base-dev libtirpc-dev; do has_debian_package "$package" || missing+=("$package"); done
fi

if [ ${#missing[@]} -gt 0 ]; then
  command -v apt-get >/dev/null || { echo "Please install your system's equivalents of: ${missing[*]}" >&2; exit 1; }
  echo "Installing these Debian packages with apt-get: ${missing[*]}"
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
fi

# Installed again only when the requirements or R have changed.
r_version=$(Rscript -e 'cat(format(getRversion()))')
stamp=".venv/ready-$extras-R$r_version-$(cksum <pyproject.toml | cut -d' ' -f1)"
if [ ! -e "$stamp" ]; then
  echo "Making the virtual environment .venv, with the rpy2 that suits R $r_version"
  python3 -m venv .venv
  rm -f .venv/ready-*
  .venv/bin/pip install -q --no-compile -e ".[$extras]"
  rpy2=$(.venv/bin/python -c "from pyldfr._r.installation import rpy2_requirement as r; print(r('$r_version'))")
  .venv/bin/pip uninstall -q -y rpy2 rpy2-rinterface rpy2-robjects 2>/dev/null
  .venv/bin/pip install -q --no-cache-dir "$rpy2"
  touch "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
# pip compiled nothing, so without Python's own cache every process would compile pandas again.
unset PYTHONDONTWRITEBYTECODE

if [ "$task" = demo ]; then
  exec pyldfr demo "$@"
fi

pyldfr doctor
ruff check .
ruff format --check .
mypy & typing=$!
lint-imports --no-logo
Rscript -e 'lints <- lintr::lint_dir("r_scripts"); print(lints); quit(status = length(lints) > 0)'
mkdocs build --strict --quiet
# Here R is installed, so that a test that would skip for want of it fails instead.
# The workers fill the cores, and BLAS's own threads would only get in their way.
PYLDFR_REQUIRE_R=1 OPENBLAS_NUM_THREADS=1 pytest -n auto --maxprocesses 4 "$@"
wait $typing

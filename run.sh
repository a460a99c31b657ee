#!/usr/bin/env bash
# Makes an environment with R inside the checkout, then runs the demo or the checks.
#   ./run.sh demo [flags of pyldfr demo]
#   ./run.sh lint
#   ./run.sh test [--quick] [flags of pytest]
# With micromamba, mamba or conda it is .conda/pyldfr, from environment.yml.
# Otherwise it is .venv, beside the system's R, which has no refund unless you add it.
set -euo pipefail
trap 'exit 130' INT TERM
cd "$(dirname "$0")"

task=${1:-}
case "$task" in
  demo) extras=plot,files ;;
  lint | test) extras=dev ;;
  *) echo "usage: ./run.sh demo | lint | test [--quick]" >&2; exit 2 ;;
esac
shift

# A stamp is written last, so that an interrupted set-up has none. An environment cannot be moved.
checksum() { { pwd -P; cat "$@"; } | cksum | cut -d' ' -f1; }
has_r_package() { Rscript -e "quit(status = !nzchar(system.file(package = '$1')))" >/dev/null 2>&1; }
has_debian_package() { dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed'; }

# A shell's hook sets the two variables, where the program itself is not on the PATH.
conda=$(type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | head -n 1) || true
# conda-forge's R cannot start from a path with a space, and so the environments may have to live elsewhere.
for home in "$PWD/.conda" "${XDG_CACHE_HOME:-${HOME:-/ }/.cache}/pyldfr/$(checksum /dev/null)" ""; do
  [[ "$home" = *[[:space:]]* ]] || break
done
[ -n "$home" ] || { echo "R cannot start from a path with a space. Set XDG_CACHE_HOME to a folder without one." >&2; exit 1; }
environment=$home/pyldfr
made=$environment/made-$(checksum environment.yml)

make_conda_environment() {
  echo "Making the environment $environment with ${conda##*/}. It is kept until environment.yml changes."
  rm -rf "$environment"
  mkdir -p .conda "$home"
  # A user's settings may add the channel "defaults". Some condas fail on the file's own way to refuse that.
  CONDA_DEFAULT_CHANNELS=conda-forge CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$conda" env create -q -p "$environment" -f environment.yml >.conda/setup.log 2>&1 </dev/null || { rm -rf "$environment"; return 1; }
  touch "$made"
}

use_conda_environment() {
  # Another R's packages, or the user's own Python packages, would not suit this environment.
  unset R_HOME R_LIBS R_LIBS_SITE
  export PATH="$environment/bin:$PATH" R_LIBS_USER="$environment/lib/R/library" PYTHONNOUSERSITE=1
  installed=$environment/installed-$extras-$(checksum pyproject.toml)
  if [ ! -e "$installed" ]; then
    rm "$made"
    python -m pip install -q --no-compile -e ".[$extras]" >>.conda/setup.log 2>&1 ||
      { tail -n 20 .conda/setup.log >&2; exit 1; }
    touch "$installed" "$made"
  fi
  required=(--require r --require refund)
  # lintr has its own R. Adding it to the environment would change the versions that users get.
  lint_r=$home/lintr/bin/Rscript
  linter=$home/lintr/made-$(checksum /dev/null)
  if [ "$task" != demo ] && [ ! -e "$linter" ]; then
    rm -rf "$home/lintr"
    "${conda:?is needed once more, for lintr}" create -y -q -p "$home/lintr" --override-channels \
      -c conda-forge 'r-lintr>=3.2' >>.conda/setup.log 2>&1 </dev/null || { tail -n 20 .conda/setup.log >&2; exit 1; }
    touch "$linter"
  fi
}

install_debian_packages() {
  missing=()
  for package in nlme mgcv; do has_r_package "$package" || missing+=("r-cran-$package"); done
  if [ "$task" != demo ]; then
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
  [ ${#missing[@]} -gt 0 ] || return 0
  command -v apt-get >/dev/null || { echo "Please install your system's equivalents of: ${missing[*]}" >&2; exit 1; }
  echo "Installing these Debian packages with apt-get: ${missing[*]}"
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

# $1 says why there is no conda environment, and how to get refund.
use_system_r() {
  required=(--require r)
  lint_r=Rscript
  if has_r_package refund; then
    required+=(--require refund)
  else
    echo "refund will not run, so step 1 is done in numpy and refund's tests are skipped, because $1."
  fi
  install_debian_packages
  r_version=$(Rscript -e 'cat(format(getRversion()))')
  ready=.venv/ready-R$r_version-$(checksum pyproject.toml)
  if [ ! -e "$ready-$extras" ] && [ ! -e "$ready-dev" ]; then
    echo "Making the virtual environment .venv, with the rpy2 that suits R $r_version"
    rm -rf .venv
    python3 -m venv .venv
    .venv/bin/pip install -q --no-compile -e ".[$extras]"
    rpy2=$(.venv/bin/python -c "from pyldfr._r.installation import rpy2_requirement as r; print(r('$r_version'))")
    .venv/bin/pip install -q --no-cache-dir "$rpy2"
    touch "$ready-$extras"
  fi
  export PATH="$PWD/.venv/bin:$PATH"
}

if [ -e "$made" ] || { [ -n "$conda" ] && make_conda_environment; }; then
  use_conda_environment
elif [ -n "$conda" ]; then
  use_system_r "${conda##*/} could not make the environment (see .conda/setup.log); on ARM, get it with install.packages(c(\"mgcv\", \"refund\")) in R"
else
  use_system_r "no conda was found; to get it, install micromamba, mamba or conda and run this again"
fi
# pip compiled nothing, so without Python's own cache every process would compile pandas again.
unset PYTHONDONTWRITEBYTECODE

if [ "$task" = demo ]; then
  exec pyldfr demo "${required[@]}" "$@"
fi

ruff check .
ruff format --check .
mypy
lint-imports --no-logo
env -u R_LIBS_USER "$lint_r" -e 'lints <- lintr::lint_dir("r_scripts"); print(lints); quit(status = length(lints) > 0)'
[ "$task" = test ] || exit 0

pyldfr doctor
mkdocs build --strict --quiet
# The workers fill the cores, and BLAS's own threads would only get in their way.
OPENBLAS_NUM_THREADS=1 exec pytest -n auto --maxprocesses 4 "${required[@]}" "$@"

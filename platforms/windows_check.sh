#!/usr/bin/env bash
# Run pytest on Windows' Python and wheels, under Wine on Linux for x86-64.
# Usage: windows_check.sh FOLDER PYTEST_ARGUMENTS...
# FOLDER/tools is a virtual environment that has uv. Windows' Python and Wine's files go beside it.
set -euo pipefail
for program in wine micromamba; do
    if ! command -v $program >/dev/null; then
        echo "This check needs $program on the PATH." >&2
        exit 1
    fi
done
folder=$(realpath "$1")
shift
python=$folder/windows
tools=$folder/tools/bin

# Python 3.12 calls a function that Wine 8 lacks.
if [ ! -f "$python/python.exe" ]; then
    micromamba create -q -y -p "$python" --platform win-64 --override-channels -c conda-forge \
        python=3.11
    rm -rf "${python:?}/lib" # laid out for Linux, and Wine would take it for Lib
fi
rm -rf "$folder/wheel"
"$tools/uv" build -q --wheel --python "$tools/python" --out-dir "$folder/wheel"
"$tools/uv" pip install -q --python "$tools/python" --python-platform windows --python-version 3.11 \
    --only-binary :all: --reinstall-package mejax --target "$python/Lib/site-packages" \
    "$(echo "$folder"/wheel/*.whl)[dev]"
# Wine 8 cannot load Polars, and leaks gigabytes as each of its modules tries. statsmodels would
# import it if it were there.
"$tools/uv" pip uninstall -q --python "$tools/python" --target "$python/Lib/site-packages" polars

export WINEPREFIX=$folder/wine WINEDEBUG=-all
export WINEPATH="Z:$python;Z:$python/Library/bin"
# NumPy and JAX crash on Wine's own C and C++ libraries, so they get Microsoft's, which came with
# Python. Wine's debugger is turned off, since it would wait for a user after a crash.
microsoft=ucrtbase,concrt140,vcruntime140,vcruntime140_1
microsoft+=,msvcp140,msvcp140_1,msvcp140_2,msvcp140_atomic_wait
export WINEDLLOVERRIDES="$microsoft=n,b;mscoree,mshtml,winedbg.exe="
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
if [ ! -d "$WINEPREFIX" ]; then
    wine winecfg -v win10
fi

# Windows' Python can use a pipe for its output, but not a Unix file.
true | timeout 3600 wine "$python/python.exe" -m pytest -p no:cacheprovider "$@" 2>&1 | cat

#!/usr/bin/env bash
# Checks that the package installs over Ubuntu 22.04's old Python packages, and that it works with
# each dependency at the lower bound that setup.py gives.
# Usage: tools/old_packages.sh [--numba]     With --numba that is lowered too, and compiles anew.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1

# A Python whose own site-packages are ours to fill: only those leak into an old pip's builds.
stdlib=$("$python" -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
copy=$work/system/lib/$(basename "$stdlib")
mkdir -p "$work/system/bin" "$copy" "$work/source"
cp "$("$python" -c 'import os, sys; print(os.path.realpath(sys._base_executable))')" "$work/system/bin/python3"
find "$stdlib" -mindepth 1 -maxdepth 1 ! -name site-packages -exec ln -s -t "$copy" {} +
"$work/system/bin/python3" -m venv --system-site-packages "$work/venv"
export PATH=$work/venv/bin:$PATH
pip install --quiet --no-compile --no-deps \
  --target "$("$work/system/bin/python3" -c 'import site; print(site.getsitepackages()[0])')" \
  coverage==6.2 packaging==21.3 pyparsing==2.4.7 rosbags==0.10.0 tqdm==4.57.0
pip install --quiet --no-compile pip==22.0.2 setuptools==59.6.0

echo "Installing over old packages, as docs/install.md says"
pip install --quiet --no-compile --upgrade pip
git ls-files -z | xargs -0 cp --parents -P -t "$work/source"
pip install --quiet --no-compile "$work/source"
bounds=$(cd "$work" && python -c 'import importlib.metadata as m
print(*(r.replace(" ", "") for r in m.requires("mbga_ros") if "extra" not in r), sep="\n")')
if grep -v '>=' <<< "$bounds"; then
  echo "Give these a lower bound in setup.py, or a system's old one will pass for it." >&2
  exit 1
fi
# The checkout is run, not the installed copy, because numba keeps compiled kernels by their path.
pip uninstall --quiet --yes mbga_ros
mbga() {
  python -W error::UserWarning -c 'import sys; from mbga_ros.cli.main import main; sys.exit(main())' "$@"
}
bag=test/released/bag
mbga map "$bag" -o "$work/newest" --topic /front --topic /rear

echo "Lowering each dependency to its bound"
[ "${1:-}" = --numba ] || bounds=$(grep -Ev '^(numba|llvmlite)' <<< "$bounds")
mapfile -t oldest <<< "${bounds//>=/==}"
pip install --quiet --no-compile "${oldest[@]}" pytest pypcd4 hypothesis
mbga demo -o "$work/oldest"
mbga align "$work/newest/map.pcd" "$work/newest/map.pcd" -o "$work/aligned"
PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 python -m pytest -q -m "not slow" \
  test/io/test_bags.py test/io/test_point_files.py test/io/test_parameter_files.py

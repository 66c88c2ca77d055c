# Shared by launch/run and launch/test: makes the environment, installs the package and finds an MPI.
# The caller sets `root`. PYTHON picks the interpreter, and DPHI_VENV the environment's folder.

venv=${DPHI_VENV:-$root/.venv}
python=$venv/bin/python

say() { printf 'launch: %s\n' "$*" >&2; }
die() { say "$*"; exit 1; }

find_python() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            printf '%s\n' "$candidate"
            return
        fi
        [ -z "${PYTHON:-}" ] || die "PYTHON=$PYTHON is not Python 3.11 or later"
    done
    die "Python 3.11 or later is needed; set PYTHON to its path"
}

# The environment's own mpiexec, else the one on PATH.
launcher() { PATH=$venv/bin:$PATH sh -c 'command -v mpiexec || command -v mpirun' || true; }

# An mpiexec alone is not enough: mpi4py must find a library too.
has_mpi() {
    [ -n "$(launcher)" ] &&
        "$python" -c 'import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI' 2>/dev/null
}

install() { "$python" -m pip install --quiet --disable-pip-version-check "$@" >&2; }

# What a finished set-up depends on.
state() { cksum <"$root/pyproject.toml"; printf '%s\n' "$root" "$(launcher)"; }

# set_up EXTRA, which may be empty: does nothing if it has run to its end before, and the state is the same.
set_up() {
    stamp=$venv/.dphi-ready${1:+-$1}
    if [ -x "$python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$(state)" ]; then return; fi
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        base=$(find_python)
        say "making $venv"
        "$base" -m venv "$venv" >&2 ||
            die "$base cannot make an environment; on Debian and Ubuntu, install python3-venv"
    fi
    say "installing dphi-mpi and its dependencies, and compiling it; this takes a minute or two"
    install --editable "$root${1:+[$1]}" || die "pip could not install the package"
    if has_mpi; then
        say "using the MPI of $(launcher)"
    else
        say "mpi4py finds no MPI here, so installing MPICH into $venv"
        # The kernels have just been compiled, so that step is skipped.
        (export HATCH_BUILD_NO_HOOKS=1 && install --editable "${root}[mpich]") ||
            die "pip has no MPICH for this machine; install an MPI"
    fi
    state >"$stamp"
}

"""Test and time sandjax on this machine's accelerator, and check its results against the CPU's.

python experiments/benchmark/accelerator.py [tests] [studies] [fits] [--out FILE] [--rehearse]

It runs the checkout as it is, so nothing needs to be installed but the dependencies. Each part is
meant to take under ten minutes, and each row is written as soon as it is known.
"""

import argparse
import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
from cases import NEURAL
from run import ENVIRONMENT, output, run_worker, seconds

ROOT = Path(__file__).resolve().parents[2]
WORKERS = str(min(16, os.cpu_count()))
TESTS = {
    "Every covariance": ["tests/covariances/test_covariances.py", "-k", "fast_paths_match"],
    "Every family": ["tests/algorithms/test_equation.py"],
    "Every other equation": [
        *(f"tests/equations/test_{name}.py" for name in ("transformed", "dropout", "effects")),
        "-k",
        "under_jit or with_dummies",
    ],
}
TIMED = {
    "studies": ["linear study", "binomial study, jackknife"],
    "fits": ["Bangladesh, jackknife", "a million rows", NEURAL],
}

# In standard errors. A search may end anywhere within its tolerance of the optimum.
TOLERANCE = 1e-4


def difference(cpu, device):
    """The largest change in an estimate or a standard error, as a share of the standard error."""
    cpu, device = np.array(cpu), np.array(device)
    if (np.isnan(cpu) != np.isnan(device)).any():
        return np.inf
    scale = np.where(np.isnan(cpu[1]), cpu[0].std(), cpu[1])  # a study may have no variance
    return np.nanmax(np.abs(device - cpu) / scale)


def tested(write, variables):
    """Run each group of tests on the accelerator."""
    write("Tests", "Result")
    write("---", "---")
    for name, selection in TESTS.items():
        command = [sys.executable, "-m", "pytest", "-q", "-n", WORKERS, "--tb=short", *selection]
        environment = ENVIRONMENT | variables
        done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=ROOT)
        write(name, done.stdout.strip().splitlines()[-1])
        print(done.stdout if done.returncode else "", end="", file=sys.stderr)
        yield not done.returncode


def timed(write, variables, names):
    """Time each case on both devices, each in a process of its own."""
    headings = "CPU, cold", "CPU, warm", "Accelerator, cold", "Accelerator, warm", "Times faster"
    write("Work", *headings, "Difference, in standard errors", "Agrees")
    write(*["---"] * 8)
    on_cpu = variables | {"JAX_PLATFORMS": "cpu", "SANDJAX_BATCH_MB": ""}
    on_cpu |= {"SANDJAX_THREADS": str(os.cpu_count())}
    for name in names:
        cpu, device = (
            run_worker(sys.executable, "sandjax", name, **a) for a in (on_cpu, variables)
        )
        agrees = (gap := difference(cpu["numbers"], device["numbers"])) < TOLERANCE
        times = (seconds(found[key]) for found in (cpu, device) for key in ("cold", "warm"))
        ratio = f"{cpu['warm'] / device['warm']:.3g}"
        write(name, *times, ratio, f"{gap:.1g}", "yes" if agrees else "NO")
        yield agrees


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "parts", nargs="*", default=["tests", *TIMED], help="tests, studies or fits; by default all"
    )
    add("--only", default="", help="time only the cases whose names hold this")
    add("--out", type=Path, help="a file to append the tables to")
    add("--rehearse", action="store_true", help="let the CPU stand in, with wide batches")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"tests", *TIMED}:
        parser.error(f"There is no part {min(unknown)!r}.")
    kind = output(sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)")
    if kind == "cpu" and not arguments.rehearse:
        raise SystemExit("JAX finds no accelerator. Install the extra 'cuda', or pass --rehearse.")

    def say(line):
        print(line, flush=True)
        if arguments.out:
            with arguments.out.open("a", encoding="utf-8") as file:
                print(line, file=file)

    def write(*cells):
        say("| " + " | ".join(cells) + " |")

    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    variables = {
        "PYTHONPATH": path,
        "SANDJAX_CACHE": "off",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    variables |= {"SANDJAX_BATCH_MB": "2048"} if arguments.rehearse else {}
    versions = f"JAX {metadata.version('jax')} and Python {platform.python_version()}"
    verdicts = []
    for part in arguments.parts:
        say(f"\n{part.title()} on {kind}, beside {os.cpu_count()} CPU cores, with {versions}:\n")
        names = [name for name in TIMED.get(part, ()) if arguments.only in name]
        verdicts += tested(write, variables) if part == "tests" else timed(write, variables, names)
    if not all(verdicts):
        raise SystemExit("Some tests failed, or some results differ from the CPU's.")


if __name__ == "__main__":
    main()

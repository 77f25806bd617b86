"""Time the benchmark on this machine's accelerator, and check its results against the CPU's.

python experiments/benchmark/accelerator.py [--only TEXT ...] [--rehearse]
"""

import argparse
import sys

import numpy as np
from cases import SPEED
from run import output, row, run_worker, seconds, table

# In standard errors. A search may end anywhere within its tolerance of the optimum.
TOLERANCE = 1e-4


def difference(cpu, device):
    """The largest change in an estimate or a standard error, as a share of the standard error."""
    cpu, device = np.array(cpu), np.array(device)
    if (np.isnan(cpu) != np.isnan(device)).any():
        return np.inf
    scale = np.where(np.isnan(cpu[1]), cpu[0].std(), cpu[1])  # a study may have no variance
    return np.nanmax(np.abs(device - cpu) / scale)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", default=[""], help="run the cases whose names hold this")
    add("--rehearse", action="store_true", help="let the CPU stand in, with wide batches")
    arguments = parser.parse_args()
    kind = output(sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)")
    if kind == "cpu" and not arguments.rehearse:
        raise SystemExit("JAX finds no accelerator. Install the extra 'cuda', or pass --rehearse.")
    wide = {"SANDJAX_BATCH_MB": "2048"} if arguments.rehearse else {}
    kind += ", in batches" * arguments.rehearse
    headings = "CPU, cold", "CPU, warm", f"{kind}, cold", f"{kind}, warm", "Times faster"
    table("Work", *headings, "Difference, in standard errors", "Agrees")
    verdicts = []
    for name in (name for name in SPEED if any(text in name for text in arguments.only)):
        cpu = run_worker(sys.executable, "sandjax", name, JAX_PLATFORMS="cpu", SANDJAX_BATCH_MB="")
        device = run_worker(sys.executable, "sandjax", name, **wide)
        verdicts.append((gap := difference(cpu["numbers"], device["numbers"])) < TOLERANCE)
        times = (seconds(own[key]) for own in (cpu, device) for key in ("cold", "warm"))
        row(
            name,
            *times,
            f"{cpu['warm'] / device['warm']:.3g}",
            f"{gap:.1g}",
            "yes" if verdicts[-1] else "NO",
        )
    if not all(verdicts):
        raise SystemExit("Some results differ from the CPU's.")


if __name__ == "__main__":
    main()

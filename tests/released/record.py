"""Store what a release gives for `programs.py`. With that release installed, from `tests/`:

python -m released.record released/VERSION
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

from released import programs

import sandjax as sj
from sandjax.studies.cli import main


def record(folder):
    folder.mkdir(exist_ok=True)
    expected = {}
    for name, make in programs.fits().items():
        fit = make()
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(fit), mtime=0))
        expected[name] = programs.answers(fit) | {"summary": str(fit.summary())}
    fit = programs.fits()["default"]()
    fit.summary()  # which fills its cached tables
    (folder / "used.pickle.gz").write_bytes(gzip.compress(pickle.dumps(fit), mtime=0))
    for name, (generate, estimators) in programs.studies().items():
        sj.simulate(generate, estimators, 12, 3, out=folder / name, chunk_size=8, progress=False)
        longer = sj.simulate(generate, estimators, 20, 3, progress=False).to_frame()
        expected[f"study {name}"] = longer[["estimate", "se"]].to_numpy().tolist()
    config, out = Path(__file__).with_name("command.toml"), folder / "command"
    main(["run", str(config), "--out", str(out), "--quiet"])
    for lock in folder.rglob("*.lock"):
        lock.unlink()
    (folder / "expected.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode(), mtime=0))


if __name__ == "__main__":
    record(Path(sys.argv[1]))

"""Damage in a command's cache is mended by the next command."""

import os
import subprocess
import sys

SCRIPT = """
import sys, warnings
from jaxrel.cli.tuning import tune_process
tune_process()
import jax, numpy as np
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
for size in range(1, int(sys.argv[1]) + 1):
    assert np.asarray(jax.jit(lambda x: 2 * x)(np.ones(size))).sum() == 2 * size
warnings.warn("of something else")
print(sum(hits))
"""


def block(path):
    path.unlink()
    (path / "inside").mkdir(parents=True)


def test_damaged_entries_are_replaced_and_writing_goes_on(tmp_path):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX")} | {"JAXREL_CACHE": str(tmp_path)}
    folder = tmp_path / "kernels" / "compiled"

    def hits(kernels):
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT, str(kernels)], env=settings, capture_output=True, text=True
        )
        assert "of something else" in done.stderr
        assert "cache" not in done.stderr
        return int(done.stdout)

    folder.parent.mkdir()
    folder.write_text("not a folder")
    assert hits(8) == 0
    cut, empty, flipped, blocked, *others = sorted(folder.glob("*-cache"))
    cut.write_bytes(cut.read_bytes()[:-9])
    empty.write_bytes(b"")
    flipped.write_bytes(flipped.read_bytes()[:200] + b"damage" + flipped.read_bytes()[206:])
    lost, garbled, unusable, _ = (folder / path.name.replace("-cache", "-atime") for path in others)
    lost.unlink()
    garbled.write_bytes(b"\xff" * 99)
    for path in (blocked, unusable, folder / ".lockfile"):
        block(path)
    (folder / "never-used-cache").write_bytes(b"and without its time")
    assert hits(9) == 4
    assert hits(9) == 9

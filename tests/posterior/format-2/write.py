"""How the files here were made, in this folder. They stand for users' files, so never write them again."""

import json
import warnings
from pathlib import Path

import numpy as np
from cases import BARS, CASES, SAVED, from_samples, part, structure

import jaxrel as rel

if __name__ == "__main__":
    warnings.simplefilter("ignore", rel.JaxrelWarning)
    posteriors = {"structure": rel.fit(structure(), BARS, particles=200), "from-samples": from_samples()}
    for name, (build, readings, backend, _) in CASES.items():
        posteriors[name] = rel.fit(build(), part(readings, slice(SAVED)), backend=backend, particles=500)
    figures = {}
    for name, posterior in posteriors.items():
        posterior.save(f"{name}.npz")
        figures[name] = {key: np.hstack([*getattr(posterior, key).values()]).tolist() for key in ("mean", "sd")}
        figures[name] |= {"log_evidence": posterior.log_evidence, "warnings": posterior.warnings}
    Path("figures.json").write_text(json.dumps(figures, indent=1) + "\n", encoding="utf-8")
    for lock in Path().glob(".*.lock"):
        lock.unlink()

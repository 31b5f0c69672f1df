"""Compare a saved `jaxrel run alloy-a --json` with the reference answer."""

import json
import sys
from pathlib import Path

result = json.loads(Path(sys.argv[1]).read_text())
reference = json.loads((Path(__file__).parent.parent / "tests/reference/alloy-a.json").read_text())
for quantile, expected in reference["remaining_life"].items():
    found = result["remaining_life"]["fracture"][quantile]
    print(f"remaining life {quantile}: {found:.0f} cycles, reference {expected:.0f}")
    if abs(found / expected - 1) > 0.015:
        sys.exit("The installed package misses the reference by over 1.5 %.")

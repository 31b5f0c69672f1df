"""What the benchmarks share: the peers' environments and the output table."""

import json
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def run_peer(script, requirements, job):
    """Run a peer's script in an environment of its own, built on first use, and return its JSON answer."""
    home = HERE / ".peers" / requirements[0]
    python = home / "bin" / "python"
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        (home / "ready").touch()
    command = [python, HERE / "peers" / script]
    return json.loads(
        subprocess.run(command, input=json.dumps(job), stdout=subprocess.PIPE, text=True, check=True).stdout
    )


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles):
    print_row(*titles)
    print_row(*["---"] * len(titles))

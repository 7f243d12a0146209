"""Rerun the published figures, and write the tables and plots that the docs show.

Each part runs in a process of its own. A quick run writes its pages to out/, not to the docs.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

import _pages
from _measure import OUT, timed
from _report import path_of

HERE = Path(__file__).resolve().parent
PUBLISHED = {  # in the order of the README's table
    "large_data": ["glosses", "million", "ten_million", "certificate"],
    "curation": ["groups", "duplicates", "duplicate_peers", "command"],
    "downstream": ["accuracy"],
    "large_k": ["embeddings", "patches", "uber", "hard"],
    "robustness": ["drawn", "small_balls"],
    "small": ["batches", "cover", "cold"],
    "operators": ["tokens", "mmr", "clouds", "duplicates"],
    "pruning": ["dinov2"],
    "embeddings": ["reranking", "peers", "large", "farthest"],
    "peers": ["stored", "uber", "retail", "machine"],
    "gains": ["fused"],
    "scale": ["quality", "outliers", "independence"],
    "optimum": ["p_median", "tsplib", "usa", "medoids", "covers", "certificates", "billion"],
    "sharded": ["two_ranks"],
}


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--quick", action="store_true", help="small sizes, and no targets")
    arguments.add_argument("--resume", action="store_true", help="keep the parts that finished")
    arguments.add_argument("--no-paper", action="store_true", help="skip the paper's figures")
    options = arguments.parse_args()
    parts = {
        (script, part): path_of(script, part, options.quick)
        for script, names in PUBLISHED.items()
        for part in names
    }
    paper = OUT / ("figures-quick" if options.quick else "figures") / "paper"
    if not options.resume:
        for path in (*parts.values(), paper / "points.jsonl"):
            path.unlink(missing_ok=True)

    def launch(script: str, *more: str) -> bool:
        print(f"# {script}", *more, flush=True)
        command = [sys.executable, str(HERE / f"{script}.py"), *more, *["--quick"] * options.quick]
        done, seconds = timed(lambda: subprocess.run(command))
        print(f"# {'failed after' if done.returncode else 'took'} {seconds:.0f} s", flush=True)
        return not done.returncode

    failed = [
        f"{script} {part}"
        for (script, part), path in parts.items()
        if not path.exists() and not launch(script, "--only", part)
    ]
    if failed:
        raise SystemExit(f"Nothing was published, since these failed: {failed}. See --resume.")
    folder = paper.parent if options.quick else HERE.parent
    _pages.write([json.loads(path.read_text()) for path in parts.values()], HERE.parent, folder)
    if not options.no_paper:
        if not launch("reproduce_paper", "--out", str(paper)):
            raise SystemExit("The paper's figures failed. See --resume.")
        for name in ("figure1.png", "figure2.png"):
            shutil.copy(paper / name, folder / "docs" / "images")
        tables = json.loads((paper / "tables.json").read_text())
        _pages.fill("docs/paper.md", tables, HERE.parent, folder)
    print(f"Wrote the pages under {folder}")


if __name__ == "__main__":
    main()

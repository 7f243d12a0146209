"""The docstrings' examples and the manual's code run, and the manual names the whole API."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsub
from torchsub import datasets, sklearn

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
PUBLIC = {
    name: getattr(module, name)
    for module in (torchsub, datasets, sklearn)
    for name in module.__all__
}


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    assert PUBLIC[name].__doc__
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert re.search(rf"^::: torchsub\.(\w+\.)?{name}$", reference, re.MULTILINE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name):
        assert not doctest.DocTestRunner().run(example).failed


def test_nothing_else_is_public():
    names = {name for name in vars(torchsub) if not name.startswith("_")}
    assert names - {"datasets", "sklearn", "kernels"} == set(torchsub.__all__)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page)], ids=lambda page: page.name
)
def test_code_samples_run(page, tmp_path, monkeypatch):
    if "init_process_group" not in (code := "\n".join(samples(page))):
        monkeypatch.chdir(tmp_path)
        exec(code, {"__name__": "__main__"})
        return
    loopback = "lo" if sys.platform == "linux" else "lo0"
    one_rank = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    environment = {**os.environ, **one_rank, "GLOO_SOCKET_IFNAME": loopback}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)


def test_the_re_ranking_recipe_shows_no_duplicates(data_file):
    code = next(code for code in samples(ROOT / "docs" / "index.md") if "def rerank" in code)
    exec(code, names := {"torch": torch, "ts": torchsub, "embeddings": torch.randn(200, 128)})
    glosses = torch.from_numpy(np.load(data_file("wordnet/embeddings-int8.npy"))[::40]).float()
    stored = torch.cat([glosses, glosses])
    for query in glosses[:100]:
        assert len(stored[names["rerank"](stored, query)].unique(dim=0)) == 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_link_targets_exist(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target

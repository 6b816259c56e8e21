"""The package as users get it: its docs, its names, and its wheel."""

import doctest
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import torch_hjprox as hj

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}

# What the pages take for granted: a user's model, data and training loop.
SETTING = """
import torch
torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Linear(20, 16), torch.nn.ReLU(), torch.nn.Linear(16, 2))
loader = [(x, (x[:, 0] > 0).long()) for x in torch.randn(8, 32, 20)]
loss_fn, epochs = torch.nn.functional.cross_entropy, 3

def train(model, optimizer):
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    for x, y in epochs * loader:
        optimizer.zero_grad()
        loss_fn(model(x), y).backward()
        optimizer.step()
        scheduler.step()
"""


@pytest.mark.parametrize("name", sorted(PAGES.keys() - {"tutorial.md"}))  # it has its own test
def test_the_code_on_a_page_runs(name, tmp_path, monkeypatch):
    page = PAGES[name]
    monkeypatch.chdir(tmp_path)
    exec(SETTING, names := {})
    for kind, code in re.findall(r"(?s)```(python|pycon)\n(.*?)```", page.read_text("utf-8")):
        if kind == "python":
            exec(code, names)
        else:
            session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names = session.globs


def prose(page):
    """A page without its blocks of code."""
    return re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))


def anchors(page):
    """The anchors that a repository host gives to a page's headings."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_the_links_and_the_tests_that_a_page_names_exist(page):
    text = prose(page)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub("`.*?`", "", text)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests, name


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text("utf-8")
    for page in set(PAGES.values()) - {PAGES["README.md"]}:
        assert f"]({page.relative_to(ROOT).as_posix()}) |" in readme, page.name


@pytest.mark.parametrize(
    "module", [hj, hj.regularizers, hj.solvers, hj.solvers.theory, hj.sparsify]
)
def test_every_public_name_is_in_the_reference(module):
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in module.__all__:
        assert re.search(rf"`(\w+\.)*{name}[`(]", reference), name


def test_the_wheel_works_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torch_hjprox", source / "torch_hjprox")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    (wheel,) = (source / "dist").iterdir()
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    assert (tmp_path / "site/torch_hjprox/py.typed").exists()

    uses = re.findall(r"(?s)```python\n(.*?)```", PAGES["README.md"].read_text("utf-8"))
    script = f"""
import sys, torch, torch_hjprox as hj
assert "site" in hj.__file__
extras = {{"scipy", "cvxpy", "matplotlib", "lightning", "transformers", "triton"}}
assert not extras & set(sys.modules)
assert hj.prox(lambda w: w.abs().sum(), torch.tensor([3.0]), 1.0) == 2
{SETTING}
{"".join(uses)}
assert small[0].out_features == 8 and abs(report.sparsity - 0.7) < 0.01
"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)

"""The examples and the comparison, run small. Pretrained models give way to tiny ones."""

import functools
import re
from types import SimpleNamespace

import digits
import pytest
import sparsify_gpt2
import sparsify_mnist
import sparsify_resnet
import torch
from models import build, size
from torchvision.models import resnet

pytestmark = pytest.mark.filterwarnings("error:.*off target", "error:These stay")


@functools.cache
def few_digits(*_):
    x, y, test_x, test_y = digits.load_digits()
    return digits.Digits(x[::4], y[::4], test_x[::4], test_y[::4])


def printed(pattern, text):
    """The numbers that the pattern's group matches. There must be some."""
    found = [float(number.replace(",", "")) for number in re.findall(pattern, text)]
    assert found, text
    return found


def assert_same_outputs_after_shrinking(text):
    (difference,) = printed(r"outputs differ by (\S+)", text)
    assert difference <= 1e-4


@pytest.mark.parametrize("model", ["mlp", "cnn"])
def test_mnist(model, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sparsify_mnist, "load_digits", few_digits)
    sparsify_mnist.main(["--model", model, "--epochs", "1", "--figure", str(tmp_path / "a.png")])
    assert_same_outputs_after_shrinking(text := capsys.readouterr().out)
    before, after = printed(r"whole model .* (\S+)\n", text)  # the multiply-adds
    assert after < 0.7 * before
    if model == "mlp":  # the CNN is still at chance after so few steps
        assert printed(r"accuracy (\S+),", text)[0] > 0.2
    assert (tmp_path / "a.png").stat().st_size


def test_the_path_grows_sparser(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sparsify_mnist, "load_digits", few_digits)
    sparsify_mnist.main(["--path", "--epochs", "2", "--figure", str(tmp_path / "a.png")])
    zeros = printed(r"(\S+)% zeros", text := capsys.readouterr().out)
    assert len(zeros) == 5
    assert zeros == sorted(set(zeros))
    assert zeros[-1] > 50
    assert min(printed(r"accuracy (\S+)", text)) > 0.5


def test_resnet(capsys, monkeypatch):
    tiny = resnet.ResNet(resnet.BasicBlock, [1, 1, 1, 1], num_classes=10)
    monkeypatch.setattr(
        sparsify_resnet, "timm", SimpleNamespace(create_model=lambda *_, **__: tiny)
    )
    monkeypatch.setattr(sparsify_resnet, "load_digits", lambda *_: [t[::20] for t in few_digits()])
    sparsify_resnet.main(["--epochs", "2"])
    assert_same_outputs_after_shrinking(text := capsys.readouterr().out)
    assert printed(r"It had (\S+) parameters", text) == [size(tiny)]
    (before,), (after,) = printed(r"and (\S+) multiply", text), printed(r"whole .* (\S+)\n", text)
    assert after / before == pytest.approx(0.5, abs=0.02)


def test_gpt2(capsys, monkeypatch):
    monkeypatch.setattr(
        sparsify_gpt2, "load", lambda: (build("gpt2")[0], torch.randint(30, (30, 8)))
    )
    sparsify_gpt2.main(["--steps", "5"])
    assert_same_outputs_after_shrinking(text := capsys.readouterr().out)
    (before,), (after,) = printed(r"(\S+) before", text), printed(r"(\S+) after\n", text)
    assert before - after == 64 * (16 + 1 + 16)  # half of the two blocks' 64 neurons each


def test_every_method_of_the_comparison_meets_its_budget(tmp_path, monkeypatch):
    pytest.importorskip("torchao", reason="torchao, a peer here, needs a newer torch than 2.7")
    from benchmarks.sparsify import compare, tasks

    def few(name, folder, load=tasks.load):
        build, (x, y), *held_out = load(name, folder)
        return tasks.Task(build, (x[:700], y[:700]), *((x[:50], y[:50]) for x, y in held_out))

    monkeypatch.setattr(tasks, "load_digits", few_digits)
    monkeypatch.setattr(tasks, "load", few)
    (tmp_path / "wikitext-2").mkdir()
    for name in ("valid.txt", "test.txt"):
        (tmp_path / "wikitext-2" / name).write_text("Any text will do. " * 3500)
    options = ["--data", str(tmp_path), "--figure", str(tmp_path / "a.png")]
    found = compare.main(["--quick", "--workers", "1", *options])
    for task, methods in {"lenet": 5, "text": 4, "patches": 5}.items():
        assert len(found[task, "zeros"]) == methods
        for (_, target), (run,) in found[task, "zeros"].items():
            assert compare.sparsify.report(run.model).sparsity == pytest.approx(target, abs=1e-3)
    for task, (_, (target, *_), *_) in compare.UNITS.items():
        example = few(task, str(tmp_path)).train[0][:1]
        dense, ours, theirs = (
            compare.sparsify.report(run.model, example).multiply_adds
            for (run,) in found[task, "units"].values()
        )
        assert [ours / dense, theirs / dense] == pytest.approx([1 - target] * 2, abs=0.02)


def test_no_layer_of_a_mobilenet_collapses():
    from benchmarks.sparsify import collapse

    (_, ours, *_), (_, halved, *_) = collapse.main(["--steps", "4", "--seeds", "1"])
    assert ours > halved / 2

"""How much faster a model runs once half its multiply-adds are gone, in torch and in onnxruntime.

The models have random weights, and take a few steps under a `Sparsifier` on random inputs. So their
widths are chosen as a user's would be, and their accuracy means nothing. The dense and the shrunk
model take turns, and each round gives one ratio of their times.

    python -m benchmarks.shrunk_speed [--models ResNet-18] [--batches 1 8] [--threads 2]
"""

import argparse
import copy
import functools
import statistics
import tempfile
import warnings
from pathlib import Path

import onnxruntime
import torch
import torchvision

from torch_hjprox import sparsify

from .measure import table, timings

STEPS = 3


class Bert(torch.nn.Module):
    """BERT-base with a classifier, from tokens to logits."""

    def __init__(self):
        import transformers

        super().__init__()
        self.bert = transformers.BertForSequenceClassification(transformers.BertConfig())

    def forward(self, tokens):
        return self.bert(tokens).logits


def images(batch, size=224):
    return torch.randn(batch, 3, size, size)


def tokens(batch, length=128):
    return torch.randint(1000, (batch, length))


MODELS = {
    "ResNet-18": (torchvision.models.resnet18, images, "channels"),
    "BERT-base": (Bert, tokens, ("channels", "heads")),
    "MobileNetV2": (torchvision.models.mobilenet_v2, images, "channels"),
}


def halved(model, inputs, structure, round_to):
    """Returns a shrunk copy with half the multiply-adds."""
    model = copy.deepcopy(model).train()
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-3)
    sparsify.Sparsifier(
        model,
        optimizer,
        target=0.5,
        steps=STEPS,
        structure=structure,
        example_inputs=inputs(1),
        measure="multiply_adds",
        round_to=round_to,
    )
    for _ in range(STEPS):
        optimizer.zero_grad()
        logits = model(inputs(2))
        torch.nn.functional.cross_entropy(logits, torch.randint(2, (2,))).backward()
        optimizer.step()
    return sparsify.shrink(model.eval(), inputs(1))


def in_torch(model, x):
    return torch.inference_mode()(functools.partial(model, x))


def in_onnxruntime(model, x):
    """Exports a model, checks its outputs, and returns a function that runs it."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Or the idle threads of one session would spin through the turn of the other.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        path = Path(folder, "model.onnx")
        torch.onnx.export(model, (x,), path, input_names=["x"], dynamo=True, verbose=False)
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    run = functools.partial(session.run, None, {"x": x.numpy()})
    expected = in_torch(model, x)()
    tolerance = 1e-3 * float(expected.abs().max())
    torch.testing.assert_close(torch.from_numpy(run()[0]), expected, atol=tolerance, rtol=0)
    return run


ENGINES = {"torch": in_torch, "onnxruntime": in_onnxruntime}


def rows(name, args):
    torch.manual_seed(0)
    make, inputs, structure = MODELS[name]
    dense = make().eval()
    small = halved(dense, inputs, structure, args.round_to)
    before, after = (sparsify.report(model, inputs(1)).multiply_adds for model in (dense, small))
    for engine in args.engines:
        for batch in args.batches:
            x = inputs(batch)
            slow, fast = timings([ENGINES[engine](m, x) for m in (dense, small)], args.rounds)
            ratios = [a / b for a, b in zip(slow, fast, strict=True)]
            low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
            times = (f"{1e3 * statistics.median(record):.1f}" for record in (slow, fast))
            speed_up = f"{median:.2f} ({low:.2f} to {high:.2f})"
            yield name, f"{after / before:.1%}", engine, batch, *times, speed_up


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 8])
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--round-to", type=int, default=16)
    parser.add_argument("--rounds", type=int, default=21)
    args = parser.parse_args(argv)
    torch.set_num_threads(args.threads)
    versions = f"torch {torch.__version__}, onnxruntime {onnxruntime.__version__}"
    print(f"{versions}, {args.threads} threads, round_to={args.round_to}\n")
    header = ["model", "multiply-adds left", "engine", "batch", "dense, ms", "shrunk, ms"]
    table(
        [*header, "speed-up (quartiles)"], (row for name in args.models for row in rows(name, args))
    )


if __name__ == "__main__":
    main()

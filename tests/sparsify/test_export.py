"""Shrunk models leave this package: as Hugging Face folders, as pickles, and as ONNX."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from models import IMAGES, Net, build, size
from oracles import normal
from torch import nn
from zoo import ZOO, tokens

from torch_hjprox import sparsify
from torch_hjprox.sparsify.probe import as_arguments, float_tensors

BOTH = ("channels", "heads")
# For each architecture, what is cut and the field of its config that has to fall.
FOLDERS = {
    "bert": ("channels", "intermediate_size"),
    "gpt2": ("channels", "n_inner"),
    "t5": (BOTH, "d_ff"),
    "llama": ("heads", "num_key_value_heads"),
    "phi3": ("heads", "num_attention_heads"),
    "mixtral": ("channels", "intermediate_size"),
    "vit": (BOTH, "num_attention_heads"),
}
WITHOUT_THE_PACKAGE = """
import sys
sys.modules["torch_hjprox"] = None
import torch, transformers
outputs = {}
for name, (cls, inputs) in torch.load("inputs.pt").items():
    if cls is None:
        model = torch.load(name, weights_only=False)
        model.save_pretrained("from a pickle")
    else:
        model, problems = getattr(transformers, cls).from_pretrained(name, output_loading_info=True)
        assert not any(problems.values()), problems
    outputs[name] = model(**inputs).logits
torch.save(outputs, "outputs.pt")
"""


def output(model, inputs):
    args, kwargs = as_arguments(inputs)
    return next(float_tensors(model(*args, **kwargs)))


def from_zoo(name):
    torch.manual_seed(0)
    return ZOO[name][0]().eval(), ZOO[name][1](0)


def sparsified(model, inputs, target=0.5, **options):
    optimizer = torch.optim.SGD(model.parameters())
    sparsify.Sparsifier(model, optimizer, target=target, steps=1, example_inputs=inputs, **options)
    output(model, inputs).square().mean().backward()
    optimizer.step()
    return model


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """For each name, the sparse model, its inputs, its shrunk copy and what that gave elsewhere."""
    folder, runs, saved = tmp_path_factory.mktemp("folders"), {}, {}
    for name, (structure, _) in FOLDERS.items():
        model, inputs = from_zoo(name)
        small = sparsify.shrink(
            sparsified(model, inputs, structure=structure, uniform=True), inputs
        )
        small.save_pretrained(folder / name)
        runs[name], saved[name] = (model, inputs, small), (type(model).__name__, inputs)
    model, inputs = from_zoo("bert")
    model.bert.encoder.layer[0].output.dense.weight.data[:, :9] = 0
    torch.save(small := sparsify.shrink(model, inputs), folder / "pickle")
    runs["pickle"], saved["pickle"] = (model, inputs, small), (None, inputs)
    torch.save(saved, folder / "inputs.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PACKAGE], cwd=folder, check=True)
    return {name: (*runs[name], y) for name, y in torch.load(folder / "outputs.pt").items()}


@pytest.mark.filterwarnings("ignore:These stay dense", "ignore:With uniform=True")
@pytest.mark.parametrize("name", [*FOLDERS, "pickle"])
def test_a_process_without_this_package_loads_it_with_the_same_outputs(folders, name):
    model, inputs, small, found = folders[name]
    torch.testing.assert_close(found, model(**inputs).logits, atol=1e-5, rtol=1e-4)
    assert size(small) < size(model)
    if name in FOLDERS:
        field = FOLDERS[name][1]
        assert getattr(small.config, field) < (getattr(model.config, field) or 4 * 32)


def pruned(model, inputs, target, **options):
    sparsify.prune(
        model, [{"input_ids": tokens(seed)} for seed in range(12)], target=target, **options
    )


@pytest.mark.parametrize("way", [sparsified, pruned])
def test_heads_that_no_config_describes_stay_if_the_target_allows(way):
    model, inputs = from_zoo("gpt2")
    with pytest.warns(UserWarning, match=r"the heads of transformer\.h\.0\.attn.* stay"):
        way(model, inputs, 0.2, structure=BOTH, measure="parameters", uniform=True)
    small = sparsify.shrink(model, inputs)
    assert size(small) / size(model) == pytest.approx(0.8, abs=0.02)
    assert small.transformer.h[0].attn.num_heads == 4
    assert small.config.n_inner == small.transformer.h[1].mlp.c_fc.nf


def test_a_llama_keeps_a_number_of_heads_that_its_config_takes():
    """Three groups of the four would be six heads, which do not divide the hidden size of 32."""
    for uniform in (False, True):
        model, inputs = from_zoo("llama")
        for layer in model.model.layers:
            layer.self_attn.o_proj.weight.data[:, :8] *= 1e-3
        sparsified(model, inputs, 0.1, structure=BOTH, measure="parameters", uniform=uniform)
        small = sparsify.shrink(model, inputs)
        has_six_heads = small.model.layers[0].self_attn.o_proj.in_features == 24
        assert has_six_heads == ("save_pretrained" in vars(small)) == (not uniform)


def test_a_target_that_no_config_allows_warns_at_once_and_load_is_the_remedy(tmp_path):
    model, inputs = from_zoo("bert")
    with pytest.warns(UserWarning, match="from_pretrained may not load.*query"):
        sparsified(model, inputs, structure="heads", uniform=True)
    with pytest.warns(UserWarning, match="from_pretrained cannot load"):
        sparsify.shrink(model, inputs).save_pretrained(tmp_path)
    loaded = sparsify.load(type(model)(type(model.config).from_pretrained(tmp_path)), tmp_path)
    torch.testing.assert_close(loaded.eval()(**inputs).logits, model(**inputs).logits)
    assert "save_pretrained" in vars(loaded)


def logits_of(name):
    return Net(lambda m, x: m.model(x).logits, model=from_zoo(name)[0]), tokens(0), tokens(0) // 2


def attention():
    def attend(m, x):
        return m.attention(x, x, x, need_weights=False)[0]

    layer = nn.MultiheadAttention(16, 4, batch_first=True)
    return Net(attend, attention=layer), *normal(2, 3, 5, 16).float()


def recurrent():
    layers = {"rnn": nn.LSTM(6, 12, batch_first=True), "head": nn.Linear(12, 3)}
    return Net(lambda m, x: m.head(m.rnn(x)[0]), **layers), *normal(2, 3, 4, 6).float()


EXPORTED = {
    "cnn": (lambda: (build("residual")[0], IMAGES[:3], IMAGES[3:]), "channels"),
    "bert": (lambda: logits_of("bert"), "heads"),
    "llama": (lambda: logits_of("llama"), "heads"),
    "attention": (attention, "heads"),
    "lstm": (recurrent, "channels"),
}


@pytest.mark.parametrize("name", EXPORTED)
def test_onnxruntime_gives_the_same_outputs(name, tmp_path):
    torch.manual_seed(0)
    make, structure = EXPORTED[name]
    model, example, x = make()
    small = sparsify.shrink(sparsified(model.eval(), example, structure=structure), example)
    assert size(small) < size(model)
    path = tmp_path / "small.onnx"
    torch.onnx.export(small, (example,), path, input_names=["x"], dynamo=True, verbose=False)
    (found,) = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), model(x), atol=1e-5, rtol=1e-4)

import pytest
import torch
from torch import nn

from torch_hjprox.sparsify.pruning.batches import read_batches
from torch_hjprox.sparsify.pruning.calls import Interceptor

LAYERS = {
    "1d": (lambda: nn.Conv1d(4, 6, 3, stride=2, padding=2, dilation=2), (2, 4, 9)),
    "grouped": (lambda: nn.Conv2d(4, 6, (3, 2), (1, 2), (0, 1), groups=2), (2, 4, 5, 6)),
    "depthwise": (lambda: nn.Conv2d(4, 8, 3, groups=4), (2, 4, 5, 6)),
    "same": (lambda: nn.Conv2d(4, 6, 4, padding="same"), (2, 4, 5, 6)),
    "reflected": (lambda: nn.Conv2d(4, 6, 3, padding=1, padding_mode="reflect"), (2, 4, 5, 6)),
    "unbatched": (lambda: nn.Conv2d(4, 6, 3), (4, 5, 6)),
    "3d": (lambda: nn.Conv3d(2, 3, 2), (2, 2, 3, 4, 5)),
    "transposed": (lambda: nn.ConvTranspose2d(4, 6, (3, 2), 2, 1, 1, 2, True, 2), (2, 4, 3, 4)),
    "cropped": (lambda: nn.ConvTranspose1d(4, 6, 2, 2, padding=2), (2, 4, 7)),
    "linear": (lambda: nn.Linear(4, 6), (2, 3, 4)),
}


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("make", "shape"), LAYERS.values(), ids=LAYERS)
def test_a_layer_is_its_matrices_times_its_samples(make, shape):
    layer, x, calls = make(), torch.randn(shape), []
    (batch,) = read_batches(layer, [x])
    Interceptor(layer, batch, lambda call: calls.append(call) or call.make()).run()
    product = calls[-1].product
    matrices = product.layout.matrices(layer.weight)
    for samples in (None, torch.tensor([0, 2, 5])):
        found = product.inputs(samples) @ matrices.mT + layer.bias.view(len(matrices), 1, -1)
        torch.testing.assert_close(found, product.outputs(layer(x), samples))
    assert torch.equal(product.layout.weight(matrices, layer.weight), layer.weight)

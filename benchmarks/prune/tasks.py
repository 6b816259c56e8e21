"""The pretrained models, what they are calibrated on, and how they are scored."""

import os
from pathlib import Path

import torch
from torch import nn

DATA = Path(os.environ.get("HJPROX_DATA", "../shared/data"))


class Language:
    """A causal language model on WikiText-2, in passages of 128 tokens. Only its blocks are pruned.

    It is calibrated on 128 passages of ``valid.txt``, and scored on 32 of ``test.txt``. For tuning,
    it is scored on 32 other passages of ``valid.txt``.
    """

    score_name = "perplexity"

    def __init__(self, name, tuning):
        from transformers import AutoTokenizer

        self.name, self.tokenizer = name, AutoTokenizer.from_pretrained(name)
        valid = self._passages("valid.txt")
        chosen = _evenly_spaced(valid, 128)
        self.batches = valid[chosen].split(8)
        if tuning:
            self._scored = valid[chosen[2::4] + 8]
        else:
            test = self._passages("test.txt")
            self._scored = test[_evenly_spaced(test, 32)]

    def _passages(self, file):
        text = (DATA / "wikitext-2" / file).read_text("utf-8")
        tokens = self.tokenizer(text, return_tensors="pt", verbose=False).input_ids[0]
        return tokens.unfold(0, 128, 128)

    def load(self):
        from transformers import AutoModelForCausalLM

        options = {"use_cache": False, "dtype": torch.float32}
        return AutoModelForCausalLM.from_pretrained(self.name, **options).eval()

    def layers(self, model):
        """The layers to prune, by name."""
        return {
            name: layer
            for name, layer in model.named_modules()
            if type(layer).__name__ in ("Linear", "Conv1D") and name != "lm_head"
        }

    @torch.no_grad()
    def score(self, model):
        losses = [model(batch, labels=batch).loss for batch in self._scored.split(4)]
        return f"{torch.stack(losses).mean().exp():,.1f}"


class Vision:
    """An ImageNet classifier on random crops of the photographs that scikit-image and others ship.

    It is calibrated on 128 crops of seven photographs, and scored on 256 crops of seven others. Its
    first and last layers stay dense.
    """

    score_name = "same class as the dense model, and KL divergence from it"

    def __init__(self, name, tuning):
        from matplotlib import cbook, image
        from skimage import data
        from sklearn.datasets import load_sample_image

        self.name = name
        hopper = image.imread(cbook.get_sample_data("grace_hopper.jpg"))
        china, flower = map(load_sample_image, ("china.jpg", "flower.jpg"))
        seen = [data.astronaut(), data.coffee(), data.rocket(), data.camera(), data.grass()]
        unseen = [data.chelsea(), data.stereo_motorcycle()[0], data.coins(), data.brick()]
        seen += [china, data.immunohistochemistry()]
        unseen += [flower, hopper, data.hubble_deep_field()]
        self.batches = _crops(seen, 128, seed=0).split(8)
        self._scored = _crops(seen if tuning else unseen, 256, seed=1)
        self._expected = self._predict(self.load())

    def load(self):
        import timm

        return timm.create_model(self.name, pretrained=True).eval()

    def layers(self, model):
        """The layers to prune, by name."""
        found = [(n, m) for n, m in model.named_modules() if isinstance(m, nn.Linear | nn.Conv2d)]
        return dict(found[1:-1])

    @torch.no_grad()
    def _predict(self, model):
        return torch.cat([model(batch) for batch in self._scored.split(16)]).log_softmax(1)

    def score(self, model):
        found, expected = self._predict(model), self._expected
        same = (found.argmax(1) == expected.argmax(1)).float().mean()
        return f"{same:.1%}, {(expected.exp() * (expected - found)).sum(1).mean():.3f}"


def _evenly_spaced(passages, count):
    return torch.linspace(0, len(passages) - 1, count).long()


def _crops(photographs, count, seed):
    from torchvision.transforms import v2

    torch.manual_seed(seed)
    steps = [
        v2.ToImage(),
        v2.RGB(),
        v2.RandomResizedCrop(224),
        v2.RandomHorizontalFlip(),
        v2.ToDtype(torch.float32, scale=True),
        v2.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    ]
    crop = v2.Compose(steps)
    return torch.stack([crop(photographs[i % len(photographs)].copy()) for i in range(count)])


TASKS = {
    "distilgpt2": (Language, "distilbert/distilgpt2"),
    "smollm2": (Language, "HuggingFaceTB/SmolLM2-135M-Instruct"),
    "resnet18": (Vision, "resnet18.a1_in1k"),
}

"""The trainer examples, with the real trainers: validate, save, and resume."""

import pytest
import torch
from runs import ALL_MAKERS, assert_same_bits
from safetensors.torch import load_file

import torch_hjprox as hj

pytestmark = [
    pytest.mark.parametrize("cls", ALL_MAKERS, ids=lambda cls: cls.__name__),
    pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*pin_memory"),
]


def maker(cls):
    return ALL_MAKERS[cls] if cls is hj.Proximal else cls


def zeros(weight):
    return (weight == 0).float().mean().item()


def test_lightning(cls, tmp_path):
    from with_lightning import train

    net, validated = train(tmp_path / "unbroken", maker(cls))
    final = torch.load(tmp_path / "unbroken/final.ckpt", weights_only=True)["state_dict"]
    assert zeros(final["net.0.weight"]) == zeros(net[0].weight) == pytest.approx(validated)
    assert validated > 0.1

    _, validated = train(tmp_path / "broken", maker(cls), epochs=2)
    (path,) = (tmp_path / "broken/checkpoints").iterdir()
    saved = torch.load(path, weights_only=True)["state_dict"]
    assert zeros(saved["net.0.weight"]) == pytest.approx(validated)
    resumed, _ = train(tmp_path / "resumed", maker(cls), resume=path)
    assert_same_bits(resumed.state_dict(), net.state_dict())


WEIGHT = "bert.encoder.layer.0.intermediate.dense.weight"


def test_huggingface(cls, tmp_path):
    from with_huggingface import train

    # To zero some of the layer in a few steps.
    strength = {hj.HJProxAdam: 1e-4, hj.Proximal: 1e-3}.get(cls, 0.05)
    trainer = train(tmp_path / "unbroken", maker(cls), strength)
    validated = {
        log["step"]: log["eval_zeros"] for log in trainer.state.log_history if "eval_zeros" in log
    }
    final = load_file(tmp_path / "unbroken/final/model.safetensors")
    assert 1 > zeros(final[WEIGHT]) == validated[16] > 0.1
    halfway = tmp_path / "unbroken/checkpoint-8"
    assert zeros(load_file(halfway / "model.safetensors")[WEIGHT]) == validated[8]

    train(tmp_path / "resumed", maker(cls), strength, resume=str(halfway))
    assert_same_bits(load_file(tmp_path / "resumed/final/model.safetensors"), final)


def test_huggingface_ends_on_its_best_checkpoint(cls, tmp_path):
    from with_huggingface import train

    options = {
        "metric_for_best_model": "zeros",
        "greater_is_better": False,
        "save_strategy": "best",
    }
    trainer = train(tmp_path, maker(cls), 0.05, load_best_model_at_end=True, **options)
    assert trainer.state.best_global_step < 16
    best = load_file(f"{trainer.state.best_model_checkpoint}/model.safetensors")
    assert_same_bits(load_file(tmp_path / "final/model.safetensors")[WEIGHT], best[WEIGHT])


def test_accelerate(cls, tmp_path):
    from with_accelerate import train

    net, validated = train(tmp_path / "unbroken", maker(cls))
    assert zeros(load_file(tmp_path / "unbroken/final/model.safetensors")["0.weight"]) == validated
    assert validated > 0.05

    train(tmp_path / "broken", maker(cls), epochs=2)
    resumed, _ = train(tmp_path / "resumed", maker(cls), epochs=2, resume=tmp_path / "broken/state")
    assert_same_bits(resumed.state_dict(), net.state_dict())


def test_the_callback_keeps_what_other_hooks_do_to_the_weights(cls):
    import lightning

    from torch_hjprox.integrations.lightning import ProximalWeights

    class Critic(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight, self.largest = torch.nn.Parameter(torch.zeros(3)), 0.0

        def training_step(self, *_):
            self.largest = max(self.largest, self.weight.max().item())
            return -self.weight.sum()

        def on_train_batch_end(self, *_):
            self.weight.data.clamp_(max=0.25)

        def configure_optimizers(self):
            return ALL_MAKERS[cls]([self.weight], 0.1, regularizer=hj.regularizers.L1(0.1))

    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = {"accelerator": "cpu", "max_epochs": 1, **dict.fromkeys(quiet, False)}
    trainer = lightning.Trainer(callbacks=[ProximalWeights()], **options)
    trainer.fit(critic := Critic(), torch.utils.data.DataLoader(torch.zeros(20)))
    assert critic.largest == 0.25

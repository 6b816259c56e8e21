"""A `Sparsifier` under the real trainers, on a metric by which the densest model is the best."""

import lightning
import pytest
import torch
import transformers
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    ModelCheckpoint,
    WeightAveraging,
)
from toy_task import loaders, network

import torch_hjprox as hj
from torch_hjprox.integrations.lightning import ProximalWeights as ForLightning
from torch_hjprox.integrations.transformers import ProximalWeights as ForHuggingFace

pytestmark = [
    pytest.mark.filterwarnings("error:.*off target"),
    pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore:.*pin_memory"),
]


def zeros(tensors):
    entries = torch.cat([tensor.flatten() for tensor in tensors if tensor.ndim > 1])
    return (entries == 0).double().mean().item()


class Classifier(lightning.LightningModule):
    def __init__(self, steps=20, cls=hj.HJProxAdam):
        super().__init__()
        self.net, self.steps, self.cls = network(), steps, cls

    def forward(self, x, labels):
        return {"loss": torch.nn.functional.cross_entropy(self.net(x), labels)}

    def training_step(self, batch, _):
        return self(**batch)

    def validation_step(self, *_):
        self.log("zeros", zeros(self.parameters()))

    def configure_optimizers(self):
        optimizer = self.cls(self.parameters(), lr=0.02)
        hj.sparsify.Sparsifier(self, optimizer, target=0.75, steps=self.steps)
        return optimizer


def fit_lightning(folder, model, callbacks, **options):
    """Four epochs of eight batches."""
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        max_epochs=4, callbacks=callbacks, default_root_dir=folder, devices=1, **quiet, **options
    )
    trainer.fit(model, *loaders())
    return trainer


def fit_huggingface(folder, model, callbacks, **options):
    """The same, and then the best checkpoint is loaded."""
    best = {"metric_for_best_model": "zeros", "greater_is_better": False}
    often = {"eval_strategy": "steps", "eval_steps": 4, "save_steps": 4, "save_total_limit": 2}
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=4,
        per_device_train_batch_size=32,
        load_best_model_at_end=True,
        **{**best, **often, **options},
    )
    train, held_out = (loader.dataset for loader in loaders())
    trainer = transformers.Trainer(
        model,
        arguments,
        train_dataset=train,
        eval_dataset=held_out[:8],
        compute_metrics=lambda _: {"zeros": zeros(model.parameters())},
        preprocess_logits_for_metrics=lambda _, labels: labels,
        optimizers=(model.configure_optimizers(), None),
        callbacks=callbacks,
    )
    trainer.train()
    return trainer


@pytest.mark.parametrize("cls", [hj.HJProxAdam, hj.ProxNAGGS, torch.optim.AdamW])
def test_lightning_keeps_a_best_checkpoint_that_is_on_target(cls, tmp_path):
    best = ModelCheckpoint(monitor="zeros", save_top_k=2)
    callbacks = [best, EarlyStopping("zeros", patience=1), ForLightning()]
    assert fit_lightning(tmp_path, Classifier(cls=cls), callbacks).global_step == 32
    kept = list((tmp_path / "checkpoints").iterdir())
    assert [zeros(torch.load(path)["state_dict"].values()) for path in kept] == [0.75, 0.75]
    assert best.best_model_score == 0.75


@pytest.mark.parametrize("cls", [hj.HJProxAdam, hj.ProxNAGGS, torch.optim.AdamW])
@pytest.mark.parametrize("strategy", ["steps", "best"])
def test_huggingface_ends_on_a_best_checkpoint_that_is_on_target(cls, strategy, tmp_path):
    callbacks = [transformers.EarlyStoppingCallback(1), ForHuggingFace()]
    trainer = fit_huggingface(tmp_path, Classifier(cls=cls), callbacks, save_strategy=strategy)
    assert trainer.state.best_global_step == 20
    assert zeros(trainer.model.parameters()) == 0.75


def test_without_a_callback_loading_an_early_checkpoint_warns(tmp_path):
    with pytest.warns(UserWarning, match="off target.*ProximalWeights"):
        fit_huggingface(tmp_path / "a", Classifier(), [])
    trainer = fit_lightning(
        tmp_path / "b", model := Classifier(), [ModelCheckpoint(monitor="zeros")]
    )
    with pytest.warns(UserWarning, match="off target.*ProximalWeights"):
        trainer.validate(model, loaders()[1], ckpt_path="best")


@pytest.mark.parametrize(
    ("fit", "callback", "accumulation"),
    [
        (fit_lightning, ForLightning, {"accumulate_grad_batches": 8}),
        (fit_huggingface, ForHuggingFace, {"gradient_accumulation_steps": 8}),
    ],
)
@pytest.mark.parametrize("cls", [hj.HJProxAdam, torch.optim.AdamW])
def test_a_run_that_is_too_short_warns_at_both_ends(cls, fit, callback, accumulation, tmp_path):
    with pytest.warns(UserWarning, match="off target") as caught:
        fit(tmp_path, Classifier(cls=cls), [callback()], **accumulation)
    first, last = (str(w.message) for w in caught if "off target" in str(w.message))
    assert "needs 20 more optimizer steps, and the trainer will take 4." in first
    assert "taken 4 of its 20 steps" in last


def test_lightning_warns_if_nothing_was_scored_on_target(tmp_path):
    callbacks = [ModelCheckpoint(monitor="zeros"), ForLightning()]
    with pytest.warns(UserWarning, match="best checkpoint.*step=24.*is off target"):
        fit_lightning(tmp_path, Classifier(steps=30), callbacks, check_val_every_n_epoch=3)


def test_lightning_warns_if_a_moving_average_fills_the_zeros_in(tmp_path):
    with pytest.warns(UserWarning, match="off target.*moving average"):
        fit_lightning(tmp_path, Classifier(), [ForLightning(), EMAWeightAveraging()])


def test_the_documented_moving_average_keeps_them(tmp_path):
    def average(mean, weight, count):
        return torch.where(weight == 0, 0, mean.lerp(weight, 0.01))

    callbacks = [ForLightning(), WeightAveraging(avg_fn=average)]
    fit_lightning(tmp_path, model := Classifier(), callbacks)
    assert zeros(model.parameters()) == 0.75

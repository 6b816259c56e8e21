import re

import prune_language_model
import pytest
import tokenizers
import torch
import transformers
from pruning_cases import gpt2, llama


def saved(dense, tmp_path, encoding="utf-8"):
    """Returns a folder with the model and a tokenizer, and a text file."""
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({f"w{i}": i for i in range(50)}, "w0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    folder, text = tmp_path / "dense", tmp_path / "text.txt"
    dense.save_pretrained(folder)
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    text.write_text("é " + " ".join(f"w{i}" for i in torch.randint(50, (400,)).tolist()), encoding)
    return folder, text


@pytest.mark.parametrize(
    ("encoding", "target", "message"),
    [("utf-16", "0.8", "Nothing was written. Lower --target"), ("cp1252", "0.2", "as UTF-8")],
)
def test_the_example_stops_before_it_writes(encoding, target, message, tmp_path):
    folder, text = saved(
        gpt2(n_positions=24, n_embd=64, n_head=4), tmp_path, encoding
    )  # shorter than a passage
    options = ["--output", str(tmp_path / "small"), "--target", target]
    with pytest.raises(SystemExit, match=message):
        prune_language_model.main([str(folder), str(text), *options])
    assert not (tmp_path / "small").exists()


@pytest.mark.parametrize("make", [lambda: gpt2(n_positions=48), llama], ids=["gpt2", "llama"])
def test_the_example_writes_a_smaller_stock_model(make, tmp_path, capsys):
    folder, text = saved(dense := make(), tmp_path)
    target = "0.26" if dense.config.model_type == "gpt2" else "0.17"  # whole multiples of 16
    options = ["--output", str(tmp_path / "small"), "--length", "16", "--target", target]
    prune_language_model.main([str(folder), str(text), *options])

    small = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "small")
    share = 1 - small.num_parameters() / dense.num_parameters()
    assert share == pytest.approx(float(target), abs=0.02)
    before, after = map(float, re.findall(r"perplexity ([\d.]+)", capsys.readouterr().out))
    assert after == pytest.approx(before, rel=0.3)

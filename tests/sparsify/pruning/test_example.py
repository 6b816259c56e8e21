import re

import prune_language_model
import pytest
import tokenizers
import torch
import transformers
from pruning_cases import gpt2, llama


@pytest.mark.parametrize("make", [lambda: gpt2(n_positions=48), llama], ids=["gpt2", "llama"])
def test_the_example_writes_a_smaller_stock_model(make, tmp_path, capsys):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({f"w{i}": i for i in range(50)}, "w0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    dense, folder, text = make(), tmp_path / "dense", tmp_path / "text.txt"
    dense.save_pretrained(folder)
    transformers.PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
    text.write_text(" ".join(f"w{i}" for i in torch.randint(50, (400,)).tolist()))
    target = "0.26" if dense.config.model_type == "gpt2" else "0.17"  # whole multiples of 16
    options = ["--output", str(tmp_path / "small"), "--length", "16", "--target", target]
    prune_language_model.main([str(folder), str(text), *options])

    small = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "small")
    share = 1 - small.num_parameters() / dense.num_parameters()
    assert share == pytest.approx(float(target), abs=0.02)
    before, after = map(float, re.findall(r"perplexity ([\d.]+)", capsys.readouterr().out))
    assert after == pytest.approx(before, rel=0.3)

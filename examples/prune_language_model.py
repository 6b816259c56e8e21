"""Makes a Hugging Face language model smaller, from a text file, and saves it as a stock model.

python examples/prune_language_model.py distilbert/distilgpt2 book.txt --target 0.2
"""

import argparse
import statistics
import time
import warnings
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_hjprox import sparsify


def read_passages(tokenizer, path, length, count):
    """Up to `count` passages to prune with, and a quarter as many others to score on."""
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise SystemExit(f"{path} is not in UTF-8 or UTF-16. Save it as UTF-8.") from None
    text = text.replace("\r\n", "\n")
    tokens = tokenizer(text, return_tensors="pt", verbose=False).input_ids[0]
    if text.strip() and not len(tokens):
        raise SystemExit("The model's folder has no tokenizer. Save one into it.")
    if len(tokens) < 5 * length:
        raise SystemExit(f"{path} has {len(tokens)} tokens. It needs at least {5 * length}.")
    passages = tokens.unfold(0, length, length)
    passages = passages[torch.randperm(len(passages))][: count + max(1, count // 4)]
    held_out = max(1, len(passages) // 5)
    return passages[held_out:], passages[:held_out]


@torch.no_grad()
def describe(title, model, tokenizer, passages):
    passages, losses, rates = passages.to(model.device), [], []
    for passage in passages.split(1):
        start = time.perf_counter()
        losses.append(model(passage, labels=passage).loss.item())
        rates.append(passage.numel() / (time.perf_counter() - start))
    prompt = passages[:1, :12]
    room = getattr(model.config, "max_position_embeddings", 1024) - prompt.shape[1]
    options = {"max_new_tokens": min(30, room), "do_sample": False, "repetition_penalty": 1.3}
    sample = model.generate(prompt, attention_mask=torch.ones_like(prompt), **options)[0]
    print(
        f"{title}: {model.num_parameters():,} parameters, "
        f"{model.get_memory_footprint() / 1e6:,.0f} MB, "
        f"reads {statistics.median(rates):,.0f} tokens a second, "
        f"perplexity {torch.tensor(losses).mean().exp():.1f}"
    )
    print(f"  {tokenizer.decode(prompt[0])!r} -> {tokenizer.decode(sample[prompt.shape[1] :])!r}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a causal language model's name or folder")
    parser.add_argument("text", type=Path, help="text like that which the model will be used on")
    parser.add_argument("--target", type=float, default=0.2, help="share of the parameters to cut")
    parser.add_argument("--output", type=Path, default=Path("pruned"))
    parser.add_argument("--passages", type=int, default=128)
    parser.add_argument("--length", type=int, default=128, help="tokens in a passage")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    if not args.text.is_file():
        parser.error(f"{args.text} is not a file")
    if args.model.startswith((".", "/", "~")) and not Path(args.model).is_dir():
        parser.error(f"{args.model} is not a folder")
    if args.output.is_file():
        parser.error(f"--output must be a folder, but {args.output} is a file")

    def load(name):
        dtype = torch.float32 if args.device == "cpu" else "auto"  # half precision is slow on a CPU
        return AutoModelForCausalLM.from_pretrained(name, dtype=dtype).to(args.device)

    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = load(args.model)
    length = min(args.length, getattr(model.config, "max_position_embeddings", args.length))
    passages, held_out = read_passages(tokenizer, args.text, length, args.passages)
    describe("Before", model, tokenizer, held_out)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*from_pretrained may not load")
            sparsify.prune(
                model,
                passages.split(8),
                target=args.target,
                structure=("channels", "heads"),
                measure="parameters",
                round_to=16,
                uniform=True,  # a config has one shape for all blocks
            )
    except UserWarning as warning:
        raise SystemExit(f"{warning}\nNothing was written. Lower --target.") from None
    sparsify.shrink(model, passages[:2, :16].to(args.device)).save_pretrained(args.output)
    tokenizer.save_pretrained(args.output)
    describe("After", load(args.output), tokenizer, held_out)
    print(f"Load it with AutoModelForCausalLM.from_pretrained({str(args.output)!r})")


if __name__ == "__main__":
    main()

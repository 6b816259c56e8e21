"""Fine-tunes DistilGPT2 on Python's own manual, and takes out half of its feed-forward neurons."""

import argparse
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_hjprox as hj
from torch_hjprox import sparsify


def load():
    """The model, and passages of 64 tokens. A paragraph that the manual repeats counts once."""
    name = "distilbert/distilgpt2"
    paragraphs = dict.fromkeys(part for text in topics.values() for part in text.split("\n\n"))
    text = " ".join(" ".join(paragraphs).split())
    tokens = AutoTokenizer.from_pretrained(name)(text, return_tensors="pt", verbose=False)
    model = AutoModelForCausalLM.from_pretrained(name)
    return model, tokens.input_ids[0].unfold(0, 64, 64)


@torch.no_grad()
def perplexity(model, passages):
    return model.eval()(passages, labels=passages).loss.exp().item()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=0.5)
    parser.add_argument("--steps", type=int, default=60)
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    model, passages = load()
    passages = passages[torch.randperm(len(passages))]
    held_out, example = passages[:16], passages[:1, :8]
    print(f"Before fine-tuning: perplexity {perplexity(model, held_out):.1f}")

    model.requires_grad_(False).transformer.h.requires_grad_(True)
    optimizer = hj.HJProxAdam(model.transformer.h.parameters(), lr=3e-4)
    sparsify.Sparsifier(
        model,
        optimizer,
        target=args.target,
        steps=round(0.8 * args.steps),
        structure="channels",
        round_to=16,
        example_inputs=example,
        exclude=[torch.nn.Embedding],
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    model.train()
    for batch in passages[16:].split(2)[: args.steps]:
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        scheduler.step()

    small = sparsify.shrink(model.eval(), example)
    with torch.no_grad():
        difference = (small(held_out[:2]).logits - model(held_out[:2]).logits).abs().max()
    print("Neurons in each block:", [block.mlp.c_fc.nf for block in small.transformer.h])
    print(f"Parameters: {model.num_parameters():,} before, {small.num_parameters():,} after")
    score = perplexity(small, held_out)
    print(f"perplexity {score:.1f}, and outputs differ by {difference:.1e} after shrinking")


if __name__ == "__main__":
    main()

"""Sparse training under Accelerate. The loop is yours, so no callback is needed."""

import torch
from accelerate import Accelerator
from toy_task import loaders, network

import torch_hjprox as hj
from torch_hjprox import regularizers as R


def train(folder, optimizer=hj.ProxNAGGS, epochs=4, resume=None):
    accelerator, net = Accelerator(gradient_accumulation_steps=2), network()
    optimizer = optimizer(net.parameters(), lr=0.1)
    optimizer.register(net[0].weight, R.L1(0.02) + R.GroupLasso(0.02, dim=1))
    # Step through Accelerate's wrapper, and keep the optimizer for its own methods.
    model, wrapper, batches, held_out = accelerator.prepare(net, optimizer, *loaders())
    if resume:
        accelerator.load_state(resume)

    for _ in range(epochs):
        for batch in batches:
            with accelerator.accumulate(model):
                accelerator.backward(
                    torch.nn.functional.cross_entropy(model(batch["x"]), batch["labels"])
                )
                wrapper.step()
                wrapper.zero_grad()
        with optimizer.proximal_weights(), torch.no_grad():
            right = torch.cat([model(b["x"]).argmax(1) == b["labels"] for b in held_out])
            zeros = (net[0].weight == 0).float().mean().item()
            accelerator.print(f"accuracy {right.float().mean():.2f}, zeros {zeros:.2f}")
            accelerator.save_state(f"{folder}/state")
    optimizer.finalize()
    accelerator.save_model(model, f"{folder}/final")
    return net, zeros


if __name__ == "__main__":
    train("results/accelerate")

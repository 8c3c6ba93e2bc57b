"""A callback that sees what DDP broadcasts. Version counters cannot: DDP preserves them."""

import torch
from lightning.pytorch import Callback


class Listen(Callback):
    """Saves the names of this rank's tensors that were broadcast, from before DDP wraps them."""

    def setup(self, trainer, model, stage):
        self.names, send = set(), torch.distributed._broadcast_coalesced

        def listening(group, tensors, *rest):
            sent = {tensor.data_ptr() for tensor in tensors}
            self.names |= {name for name, t in model.state_dict().items() if t.data_ptr() in sent}
            return send(group, tensors, *rest)

        torch.distributed._broadcast_coalesced = listening

    def on_train_end(self, trainer, model):
        torch.save(sorted(self.names), f"broadcast_{trainer.global_rank}.pt")

"""A language model's activations: collecting them from a text, and splicing others in."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.utils import logging

CONTEXT, BATCH = 128, 16


class _Collected(Exception):
    """Ends a forward pass, whose later blocks are not needed."""


class LanguageModel:
    """A causal model from the Hugging Face hub or a folder, opened after its block `block`."""

    def __init__(self, name: str, block: int) -> None:
        logging.set_verbosity_error()
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.model = AutoModelForCausalLM.from_pretrained(name).float().eval().requires_grad_(False)
        blocks = next(m for m in self.model.modules() if isinstance(m, torch.nn.ModuleList))
        if not 1 <= block <= len(blocks):
            raise SystemExit(f"--block is {block}; {name} has blocks 1 to {len(blocks)}")
        self.block = blocks[block - 1]

    def passages(self, path: Path | None, tokens: int) -> Tensor:
        """A text in shuffled passages `(count, CONTEXT)`. The default is Python's own reference."""
        text = path.read_text("utf-8", "ignore") if path else "\n".join(topics.values())
        ids = torch.tensor(self.tokenizer(" ".join(text.split())).input_ids)
        if len(ids) < 20 * CONTEXT:
            raise SystemExit(f"{path} has {len(ids)} tokens; give at least {20 * CONTEXT}")
        ids = ids[: len(ids) // CONTEXT * CONTEXT].view(-1, CONTEXT)
        order = torch.randperm(len(ids), generator=torch.Generator().manual_seed(0))
        return ids[order[: max(tokens // CONTEXT, 20)]]

    @contextmanager
    def _through(self, change: Callable[[Tensor], Tensor]) -> Iterator[None]:
        # The first token of a passage has a huge activation of its own, and is left alone.
        def hook(_module, _inputs, output):
            hidden = output[0] if isinstance(output, tuple) else output
            hidden[:, 1:] = change(hidden[:, 1:])

        with self.block.register_forward_hook(hook), torch.no_grad():
            yield

    def activations(self, passages: Tensor) -> Tensor:
        """One row for each token of `passages[:, 1:]`."""
        rows = []

        def collect(hidden: Tensor) -> Tensor:
            rows.append(hidden.flatten(0, 1))
            raise _Collected

        with self._through(collect):
            for ids in passages.split(BATCH):
                with suppress(_Collected):
                    self.model(ids, use_cache=False)
        return torch.cat(rows)

    def loss(self, passages: Tensor, change: Callable[[Tensor], Tensor] = torch.clone) -> float:
        """The cross-entropy of the next token, with the activations passed through `change`."""
        with self._through(change):
            losses = [self.model(ids, labels=ids).loss * len(ids) for ids in passages.split(BATCH)]
        return float(sum(losses)) / len(passages)

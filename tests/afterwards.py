"""How torch's settings of precision act after the library has run, and where it never has.

cuDNN's keys start with a value that nothing can write back, so each trial has a process of its own.

    python -m tests.afterwards

This prints, as JSON, what each pair of earlier choices leads to: with no use of the library, after
a solve and a backward pass, and after a solve inside which something was compiled.
"""

import json
import os
from itertools import combinations_with_replacement

import torch

import torch_scsa as ts
from tests.test_precision import CHOICES, settings, watched
from torch_scsa._base import precision


def compile_something():
    torch.compile(lambda t: t + 1, backend="eager")(torch.ones(1))


def solve_and_train():
    A, b, _ = ts.problems.make_problem(10, 20, 1)
    ts.solve(A, b, method="fit", lam=1.0)
    ts.SCSANet(A, layers=1)(b).sum().backward()


def compile_in_a_solve():
    A, b, _ = ts.problems.make_problem(10, 20, 1)
    waiting = [compile_something]
    ts.solve(watched(A, lambda: waiting and waiting.pop()()), b, method="fit", lam=1.0)


def later_settings():
    """What can be read now, and after each change of a parent, which shows what inherits."""
    seen = [settings()]
    for holder in (torch.backends, torch.backends.cudnn):
        for value in ("ieee", "tf32", "none"):
            holder.fp32_precision = value
            seen.append(settings())
    return seen


def in_a_copy_of_this_process(*actions):
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            for action in actions:
                action()
            os.write(writing, json.dumps(later_settings()).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        found = json.load(pipe)
    os.waitpid(child, 0)
    return found


def main():
    torch.set_num_threads(1)
    precision._uses_cuda = lambda: True
    # Once for all copies, to import the compiler. It changes nothing while all is at its default.
    compile_something()
    torch.compiler.reset()
    uses, report = (lambda: None, solve_and_train, compile_in_a_solve), {}
    for pair in combinations_with_replacement(CHOICES, 2):
        choices = [CHOICES[name] for name in pair]
        report[" then ".join(pair)] = [in_a_copy_of_this_process(*choices, use) for use in uses]
    print(json.dumps(report))


if __name__ == "__main__":
    main()

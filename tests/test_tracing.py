"""What `torch.compile` and `torch.export` put in a graph, and solves beside them."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torch_scsa as ts

UNROLLED = {
    "SCSANet": lambda A: ts.SCSANet(A, layers=1),
    "SCSAFIT": lambda A: ts.SCSAFIT(A, stages=1, iters=2),
}
unrolled = pytest.mark.parametrize("build", UNROLLED.values(), ids=UNROLLED)
either_kind = pytest.mark.parametrize("wrap", [torch.clone, ts.operators.Dense])
# Branches and factorisations, by the words in their names. Each makes the host wait for a GPU.
WAITING = {"cond", "while", "svd", "svdvals", "eig", "eigh", "eigvalsh", "cholesky", "qr", "lu"}
WAITING |= {"ldl", "inv", "inverse", "pinv", "solve", "lstsq", "item"}


def plain_work():
    A, b, _ = ts.problems.make_problem(20, 40, 2, noise_std=0.01)
    v = torch.linspace(-3, 3, 7)
    _, slope = torch.func.jvp(lambda v: ts.scsa_threshold(v, 1, 2), (v,), (torch.ones(7),))
    return ts.solve(A, b).x, ts.SCSANet(A, layers=2)(b), slope


def test_another_threads_compilation_changes_nothing():
    results = []

    def backend(graph, inputs):
        with ThreadPoolExecutor(1) as pool:
            results.append(pool.submit(plain_work).result())
        return graph

    torch.compile(lambda t: t + 1, backend=backend)(torch.ones(1))
    torch.testing.assert_close(results, [plain_work()])


@pytest.mark.parametrize("strict", [False, True])
def test_exporting_a_solve_is_refused_with_the_remedy(strict):
    A, b, _ = ts.problems.make_problem(20, 40, 2, noise_std=0.01)
    layer = ts.SCSA(A)
    with pytest.raises(RuntimeError, match="pass iters=, or use a layer of fixed depth"):
        torch.export.export(layer, (b,), strict=strict)
    assert layer.solve(b).converged.all()


def traced(tracer, layer, b):
    """The layer as `tracer` runs it, and the words of `WAITING` in its graphs."""
    graphs = []
    if tracer == "compile":
        torch.compiler.reset()
        run = torch.compile(layer, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
        run(b)
    else:
        run = torch.export.export(layer, (b,), strict=tracer == "strict").module()
        graphs.append(run)
    (graph,) = graphs
    parts = [part for part in graph.modules() if isinstance(part, torch.fx.GraphModule)]
    calls = [str(n.target) for part in parts for n in part.graph.nodes if n.op.startswith("call")]
    return run, WAITING & set(re.findall("[a-z]+", " ".join(calls)))


@unrolled
@either_kind
@pytest.mark.parametrize("tracer", ["compile", "export", "strict"])
def test_a_prepared_a_leaves_no_branch_or_factorisation_in_a_graph(build, wrap, tracer):
    A, b, _ = ts.problems.make_problem(20, 40, 2, batch=3, noise_std=0.01)
    layer = build(wrap(A))
    run, waiting = traced(tracer, layer, b)
    assert not waiting
    torch.testing.assert_close(run(b.flip(0)), layer(b.flip(0)))


@pytest.mark.parametrize(("name", "expected"), [("SCSANet", "svd"), ("SCSAFIT", "eigvalsh")])
@pytest.mark.parametrize("tracer", ["compile", "export"])
def test_a_trained_a_is_factored_in_the_graph(name, expected, tracer):
    A, b, _ = ts.problems.make_problem(20, 40, 2, batch=3)
    assert expected in traced(tracer, UNROLLED[name](torch.nn.Parameter(A)), b)[1]


@unrolled
@either_kind
@pytest.mark.parametrize("tracer", ["export", "strict"])
def test_an_exported_program_has_the_latest_a_and_refuses_another(build, wrap, tracer):
    A, b, _ = ts.problems.make_problem(20, 40, 2, batch=3, noise_std=0.01)
    layer = build(wrap(A.flip(0)))
    name = "A" if torch.is_tensor(layer.A) else "A.matrix"
    layer.get_buffer(name).copy_(A)
    run, _ = traced(tracer, layer, b)
    torch.testing.assert_close(run(b), build(wrap(A))(b))
    run.get_buffer(name)[3, 5] += 0.01
    with pytest.raises(RuntimeError, match="export or capture again"):
        run(b)

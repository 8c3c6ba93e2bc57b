"""The innermost loop of a matrix product, in LLVM's vectors."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

# Those that Numba compiles for, which its settings can make fewer than the CPU's.
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
_VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
# A panel is two vectors wide, and a tile has as many rows as leave a few registers free.
PANEL_BYTES, TILE_ROWS = 2 * _VECTOR_BYTES, 12 if _VECTOR_BYTES == 64 else 6
# Whether one instruction multiplies pairs of 16-bit integers and adds each pair.
HAS_PAIRS = "+avx2" in _FEATURES

_I16, _I32 = ir.IntType(16), ir.IntType(32)


def _lanes(builder: Any, vector: Any, numbers: Any) -> Any:
    chosen = ir.Constant(ir.VectorType(_I32, len(numbers)), list(numbers))
    return builder.shuffle_vector(vector, vector, chosen)


def _added(builder: Any, total: Any, value: Any, entry: Any) -> Any:
    """total + value·entry. An integer in the last two is a pair of 16-bit numbers."""
    if total.type.element != _I32:
        term = builder.fmul(value, entry, flags=["contract"])
        return builder.fadd(total, term, flags=["contract"])
    count = 2 * total.type.count
    narrow, wide = ir.VectorType(_I16, count), ir.VectorType(_I32, count)
    terms = builder.mul(*(builder.sext(builder.bitcast(v, narrow), wide) for v in (value, entry)))
    even, odd = (_lanes(builder, terms, range(start, count, 2)) for start in (0, 1))
    return builder.add(total, builder.add(even, odd))


def tile(rows: int, across: int = 1) -> Any:
    """out[s] = x[s]·matrix in `across` panels, for the `rows` samples s in `slots[first:]`.

    The sum runs over `terms[:count]`, or over the first `count` entries if `terms` is None. Every
    shape of tile adds in the same order, so a sample's result does not depend on its neighbours.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays: list[Any] = [
            None if kind == types.none else context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:5], arguments, strict=False)
        ]
        (x, panels, out, slots, terms), (first, panel, count) = arrays, arguments[5:]
        real, integer = signature.args[2].dtype, first.type
        lanes, paired = _VECTOR_BYTES * 8 // real.bitwidth, signature.args[0].dtype != real
        result = ir.VectorType(context.get_value_type(real), lanes)
        vector = ir.VectorType(_I32, lanes) if paired else result

        def row(array: Any, number: Any, kind: Any) -> Any:
            start = builder.mul(number, builder.extract_value(array.shape, 1))
            return builder.bitcast(builder.gep(array.data, [start]), kind.as_pointer())

        def halves(start: Any, numbers: list[Any]) -> list[Any]:
            doubled = (builder.add(number, number) for number in numbers)
            places = (builder.add(twice, integer(half)) for twice in doubled for half in (0, 1))
            return [builder.gep(start, [place]) for place in places]

        # Beyond the last panel, a tile does that one again.
        last = builder.sub(builder.extract_value(panels.shape, 0), integer(1))
        numbers = [builder.add(panel, integer(i)) for i in range(across)]
        numbers = [builder.select(builder.icmp_signed("<", p, last), p, last) for p in numbers]
        tops = [builder.mul(p, builder.extract_value(panels.shape, 1)) for p in numbers]
        places = (builder.add(first, integer(i)) for i in range(rows))
        samples = [builder.load(builder.gep(slots.data, [place])) for place in places]
        sources = [row(x, sample, vector.element) for sample in samples]
        matrix = builder.bitcast(panels.data, vector.as_pointer())
        sums = [
            [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2 * across)]
            for _ in samples
        ]
        with cgutils.for_range(builder, count) as loop:
            k = loop.index if terms is None else builder.load(builder.gep(terms.data, [loop.index]))
            pointers = halves(matrix, [builder.add(top, k) for top in tops])
            entries = [builder.load(pointer, align=1) for pointer in pointers]
            for source, totals in zip(sources, sums, strict=True):
                value = builder.load(builder.gep(source, [k]))
                value = builder.insert_element(vector(ir.Undefined), value, _I32(0))
                value = _lanes(builder, value, [0] * lanes)
                for entry, total in zip(entries, totals, strict=True):
                    builder.store(_added(builder, builder.load(total), value, entry), total)
        for sample, totals in zip(samples, sums, strict=True):
            for place, total in zip(halves(row(out, sample, result), numbers), totals, strict=True):
                value = builder.load(total)
                builder.store(builder.sitofp(value, result) if paired else value, place, align=1)
        return context.get_dummy_value()

    def typed(
        _: Any,
        x: Any,
        panels: Any,
        out: Any,
        slots: Any,
        terms: Any,
        first: Any,
        panel: Any,
        count: Any,
    ) -> Any:
        fits = x.dtype == out.dtype or (x.dtype, out.dtype) == (types.int16, types.float32)
        if fits and x.dtype == panels.dtype and all(a.layout == "C" for a in (x, panels, out)):
            return types.none(x, panels, out, slots, terms, *[types.intp] * 3), generate
        return None

    return intrinsic(typed)

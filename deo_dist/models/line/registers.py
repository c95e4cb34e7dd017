"""The inner loop of `blocks.py`, written in LLVM IR so that a stage stays in registers.

A *row* is one vector: the same quantity in several designs. Elements are 64-bit floats, or 32-bit whole
numbers that stop at `NEVER`. Arrays are indexed flat and unchecked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.cgutils import get_or_insert_function
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_AVX512 = "+avx512f" in _FEATURES
ROW_BYTES = 64 if _AVX512 else 32
MOST_HELD = 24
"""The number of finish times that a stage can keep in registers. A stage needs one fewer than its servers."""
BLOCK = 8
"""The most steps that a stage takes in one turn."""
NEVER = 2**30 - 1
APART = -(2**62)

_Typed = tuple[Any, Callable[..., Any]]
_INDEX = ir.IntType(64)


class _Rows:
    """Builds instructions on the rows of arrays of one type."""

    def __init__(self, context: Any, builder: Any, kind: Any) -> None:
        self._context, self.builder, self._kind = context, builder, kind
        self.whole = kind.dtype == types.int32
        self.width = ROW_BYTES // (4 if self.whole else 8)
        self._element = ir.IntType(32) if self.whole else ir.DoubleType()
        self.type = ir.VectorType(self._element, self.width)

    def start_of(self, array: Any, kind: Any = None) -> Any:
        return self._context.make_array(kind or self._kind)(self._context, self.builder, array).data

    def _pointer(self, data: Any, row: Any) -> Any:
        row = _INDEX(row) if isinstance(row, int) else row
        return self.builder.gep(self.builder.bitcast(data, self.type.as_pointer()), [row])

    def load(self, data: Any, row: Any) -> Any:
        return self.builder.load(self._pointer(data, row), align=4)

    def store(self, data: Any, row: Any, value: Any) -> None:
        self.builder.store(value, self._pointer(data, row), align=4)

    def run_of(self, pointer: Any, count: int) -> Any:
        """Load `count` consecutive elements."""
        run = ir.VectorType(self._element, count)
        return self.builder.load(self.builder.bitcast(pointer, run.as_pointer()), align=4)

    def shuffle(self, left: Any, right: Any, picks: list[int]) -> Any:
        return self.builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(picks))(picks))

    def everywhere(self, value: Any) -> Any:
        single = self.builder.insert_element(ir.VectorType(value.type, self.width)(None), value, _INDEX(0))
        return self.shuffle(single, single, [0] * self.width)

    def _pick(self, test: str, left: Any, right: Any) -> Any:
        build = self.builder
        if self.whole:
            return build.select(build.icmp_signed(test, left, right), left, right)
        if not _AVX512:
            return build.select(build.fcmp_ordered(test, left, right), left, right)
        # Times are never negative, so their bit patterns sort in the same order, and integer comparison is
        # faster.
        left, right = (build.bitcast(row, ir.VectorType(_INDEX, self.width)) for row in (left, right))
        return build.bitcast(build.select(build.icmp_signed(test, left, right), left, right), self.type)

    def earlier(self, left: Any, right: Any) -> Any:
        return self._pick("<", left, right)

    def later(self, left: Any, right: Any) -> Any:
        return self._pick(">", left, right)

    def inserted(self, rising: list[Any], row: Any) -> list[Any]:
        """Return the sorted rows `rising` with `row` inserted, lane by lane."""
        raised = [row, *(self.later(each, row) for each in rising)]
        return [*map(self.earlier, rising, raised), raised[-1]]

    def merged(self, rising: list[Any], low: Any, high: Any) -> list[Any]:
        """Return the sorted rows `rising` with two rows inserted, by Batcher's odd-even merge."""
        first, *evens = self.inserted(rising[0::2], low)
        odds = self.inserted(rising[1::2], high)
        pairs = [row for even, odd in zip(evens, odds, strict=False) for row in self.inserted([even], odd)]
        return [first, *pairs, *odds[len(evens) :]]

    def add(self, left: Any, right: Any) -> Any:
        if self.whole:
            return self.earlier(self.builder.add(left, right), self.type([NEVER] * self.width))
        return self.builder.fadd(left, right)


def _operation(typer: Callable[..., _Typed]) -> Callable[..., Any]:
    operation: Callable[..., Any] = intrinsic(typer)
    return operation


def _transposed(vectors: _Rows, base: Any, offsets: Any) -> list[Any]:
    """Return the rows of `skewed`, by transposing a run of times for each lane."""
    builder, width, runs = vectors.builder, vectors.width, []
    size = min(width, BLOCK)
    for lane in range(width):
        pointer = builder.gep(base, [builder.load(builder.gep(offsets, [_INDEX(lane)]))])
        runs += [vectors.run_of(builder.gep(pointer, [_INDEX(k)]), size) for k in range(0, BLOCK, size)]
    if width > BLOCK:
        runs = [vectors.shuffle(runs[k], runs[k + 1], list(range(width))) for k in range(0, width, 2)]
    # A total of log2(width) perfect shuffles transposes the table.
    zipped = [k // 2 + width * (k % 2) for k in range(2 * width)]
    for _ in range(width.bit_length() - 1):
        halves = zip(runs[: BLOCK // 2], runs[BLOCK // 2 :], strict=True)
        runs = [vectors.shuffle(a, b, part) for a, b in halves for part in (zipped[:width], zipped[width:])]
    return runs


def _picked(vectors: _Rows, base: Any, offsets: Any, lowest: Any) -> list[Any]:
    """Return the rows of `skewed`, each picked by one AVX-512 instruction from two rows' worth of times."""
    builder, width = vectors.builder, vectors.width
    picks = builder.load(builder.bitcast(offsets, ir.VectorType(_INDEX, width).as_pointer()), align=8)
    picks = builder.sub(picks, vectors.everywhere(lowest))
    if vectors.whole:
        picks = builder.trunc(picks, vectors.type)
    name = f"llvm.x86.avx512.vpermi2var.{'d' if vectors.whole else 'pd'}.512"
    kind = ir.FunctionType(vectors.type, [vectors.type, picks.type, vectors.type])
    pick, window = get_or_insert_function(builder.module, kind, name), builder.gep(base, [lowest])
    rows = []
    for k in range(BLOCK):
        low, high = (vectors.run_of(builder.gep(window, [_INDEX(at)]), width) for at in (k, k + width))
        rows.append(builder.call(pick, [low, picks, high]))
    return rows


@_operation
def skewed(_: Any, times: Any, step: Any, reads: Any, first: Any, lowest: Any, rows: Any) -> _Typed:
    """rows[k, lane] = times[step + reads[first + lane] + k], for each k in a block.

    If the reads span fewer than twice the lanes, pass their minimum as `lowest` for speed. Else pass APART.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = _Rows(context, builder, rows)
        base = builder.gep(vectors.start_of(args[0], times), [args[1]])
        offsets = builder.gep(vectors.start_of(args[2], reads), [args[3]])

        def keep(found: list[Any]) -> None:
            for k, row in enumerate(found):
                vectors.store(vectors.start_of(args[5]), k, row)

        if not _AVX512:
            keep(_transposed(vectors, base, offsets))
            return
        with builder.if_else(builder.icmp_signed("==", args[4], _INDEX(APART))) as (apart, close):
            with apart:
                keep(_transposed(vectors, base, offsets))
            with close:
                keep(_picked(vectors, base, offsets, args[4]))

    return types.void(times, types.int64, reads, types.int64, types.int64, rows), build


@_operation
def fill_row(_: Any, rows: Any, row: Any, value: Any) -> _Typed:
    """rows[row, lane] = value, for each lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = _Rows(context, builder, rows)
        vectors.store(vectors.start_of(args[0]), args[1], vectors.everywhere(args[2]))

    return types.void(rows, types.int64, rows.dtype), build


@_operation
def advance(_: Any, work: Any, services: Any, stage: Any, first: Any, plan: Any) -> _Typed:
    """Take one stage through the steps of a block, with their times in `services`.

    `stage` is (depth, held, arriving, released, blocking, delay): its number of finish times, and then
    rows of `work`. Those times begin at `held`. The next three are rings, whose row for a step is
    step & mask: the releases of the stage before, its own, and those that unblock it `delay` steps
    later. `plan` is (steps, mask), and `first` the block's first step.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = _Rows(context, builder, work)
        rows, times = vectors.start_of(args[0]), vectors.start_of(args[1])
        depth, held, arriving, released, blocking, delay = (
            builder.extract_value(args[2], k) for k in range(6)
        )
        steps, mask = (builder.extract_value(args[4], k) for k in range(2))

        def in_ring(ring: Any, step: Any) -> Any:
            return builder.add(ring, builder.and_(step, mask))

        def finish_of(taken: Any, free: Any) -> Any:
            start = vectors.later(vectors.load(rows, in_ring(arriving, builder.add(args[3], taken))), free)
            return vectors.add(start, vectors.load(times, taken))

        def release(taken: Any, earliest: Any) -> Any:
            step = builder.add(args[3], taken)
            moment = vectors.later(earliest, vectors.load(rows, in_ring(blocking, builder.sub(step, delay))))
            vectors.store(rows, in_ring(released, step), moment)
            return moment

        def one_step(taken: Any, free: Any, finishes: list[Any]) -> list[Any]:
            earliest, *kept = vectors.inserted(finishes, finish_of(taken, free))
            return [builder.add(taken, _INDEX(1)), release(taken, earliest), *kept]

        def two_steps(taken: Any, free: Any, finishes: list[Any]) -> list[Any]:
            """Take two steps, with a quarter less work. The first step needs only the earliest finish."""
            taken, free, left = one_step(taken, free, finishes[:1])
            earliest, *kept = vectors.merged(finishes[1:], *vectors.inserted([left], finish_of(taken, free)))
            return [builder.add(taken, _INDEX(1)), release(taken, earliest), *kept]

        def repeat(body: Callable[..., list[Any]], size: int, state: list[Any]) -> list[Any]:
            """Apply `body`, which takes `size` steps, while that many are left. Returns the last state."""
            entry, test, loop, after = builder.block, *(builder.append_basic_block() for _ in range(3))
            builder.branch(test)
            builder.position_at_end(test)
            taken, free, *finishes = carried = [builder.phi(value.type) for value in state]
            builder.cbranch(builder.icmp_signed("<=", builder.add(taken, _INDEX(size)), steps), loop, after)
            builder.position_at_end(loop)
            for variable, at_first, afterwards in zip(
                carried, state, body(taken, free, finishes), strict=True
            ):
                variable.add_incoming(at_first, entry)
                variable.add_incoming(afterwards, loop)
            builder.branch(test)
            builder.position_at_end(after)
            return carried

        def steps_with(count: int) -> None:
            """Emit the loop whose state is the steps taken, the last release, and `count` sorted finishes."""
            places = [builder.add(held, _INDEX(k)) for k in range(count)]
            last = vectors.load(rows, in_ring(released, builder.sub(args[3], _INDEX(1))))
            state = [_INDEX(0), last, *(vectors.load(rows, place) for place in places)]
            if count > 2:
                state = repeat(two_steps, 2, state)
            for place, value in zip(places, repeat(one_step, 1, state)[2:], strict=True):
                vectors.store(rows, place, value)

        done = builder.append_basic_block()
        by_depth = builder.switch(depth, done)
        for count in range(MOST_HELD + 1):
            by_depth.add_case(_INDEX(count), case := builder.append_basic_block())
            builder.position_at_end(case)
            steps_with(count)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(work, services, stage, types.int64, plan), build
